#!/usr/bin/env bash
# Runs the contract suite on Debian 13's modules, in a chroot that is made at the first run. Arguments go to vitest.
# It needs root. The mounts and the daemons live in namespaces of their own, and end with the run.
set -euo pipefail
cd "$(dirname "$0")/../../.."
root=${KEYTURN_TEST_CHROOT:-${XDG_CACHE_HOME:-$HOME/.cache}/keyturn/debian-13}
packages=(softhsm2 opensc libnss3-tools opencryptoki swtpm tpm2-abrmd libtss2-tcti-tabrmd0 libtpm2-pkcs11-1
  libtpm2-pkcs11-tools dbus-daemon dbus-session-bus-common openssl gcc libc6-dev libp11-kit-dev)

if ((EUID != 0)); then
  echo 'The modules run in a chroot, which takes root: sudo env "PATH=$PATH" npm run test:modules' >&2
  exit 1
fi
if (($$ != 1)); then
  source scripts/debian.sh
  want debootstrap command -v debootstrap
  install_wanted
  exec unshare --mount --ipc --pid --fork --kill-child bash "$PWD/test/slow/modules/run.sh" "$@"
fi

if [[ ! -d $root ]]; then
  echo "Installing Debian 13 in $root" >&2
  mkdir -p "$(dirname "$root")"
  draft=$(mktemp -d "$root.XXXX")
  chmod 755 "$draft"
  debootstrap --variant=minbase trixie "$draft" | grep -v '^I:' >&2 || [[ ${PIPESTATUS[0]} == 0 ]]
  mv "$draft" "$root"
fi
mount -t proc proc "$root/proc"
mount --rbind /dev "$root/dev"
if [[ $(cat "$root/packages" 2>/dev/null) != "${packages[*]}" ]]; then
  echo "Installing the modules: ${packages[*]}" >&2
  printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
  chroot "$root" apt-get -qq update
  DEBIAN_FRONTEND=noninteractive chroot "$root" apt-get -qq install -y --no-install-recommends "${packages[@]}" >/dev/null
  echo "${packages[*]}" >"$root/packages"
fi

for fresh in tmp run var/lib/opencryptoki; do mount -t tmpfs tmpfs "$root/$fresh"; done
for shared in "$PWD" "$(realpath node_modules)"; do
  mkdir -p "$root$shared"
  mount --bind "$shared" "$root$shared"
done
touch "$root/usr/local/bin/node"
mount --bind "$(node -p process.execPath)" "$root/usr/local/bin/node"

chroot "$root" env -i -C "$PWD" PATH=/usr/local/bin:/usr/sbin:/usr/bin HOME=/tmp LANG=C.UTF-8 NO_COLOR=1 \
  node node_modules/vitest/vitest.mjs run --config test/slow/vitest.config.ts test/slow/modules "$@"
