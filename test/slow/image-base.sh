#!/usr/bin/env bash
# Makes the image localhost/keyturn-base: Debian by debootstrap, with this machine's Node. It needs no image registry.
# The arguments are buildah's own.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/debian.sh
want buildah command -v buildah
want debootstrap command -v debootstrap
install_wanted

buildah=(buildah "$@")
if "${buildah[@]}" images --quiet localhost/keyturn-base >/dev/null 2>&1; then exit 0; fi
container=$("${buildah[@]}" from scratch)
trap '"${buildah[@]}" rm "$container" >/dev/null' EXIT
root=$("${buildah[@]}" mount "$container")
debootstrap --variant=minbase --include=libstdc++6,libatomic1 bookworm "$root" >&2
rm "$root"/var/cache/apt/archives/*.deb

prefix=$(node -p 'path.resolve(process.execPath, "../..")')
tar -C "$prefix" -c bin/node bin/npm include/node lib/node_modules/npm | tar -C "$root/usr/local" -x
# npm reaches the registry as it does on this machine.
npm config get registry | sed 's/^/registry=/' >"$root/root/.npmrc"
if [[ -n ${NODE_EXTRA_CA_CERTS:-} ]]; then
  cp "$NODE_EXTRA_CA_CERTS" "$root/root/ca.pem"
  echo cafile=/root/ca.pem >>"$root/root/.npmrc"
fi
"${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
"${buildah[@]}" commit --quiet "$container" localhost/keyturn-base >&2
