#!/usr/bin/env bash
# Installs what is missing and builds. With "test", "proxies" or "bench", also what those need.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/debian.sh

want softhsm2 any_file "${KEYTURN_SOFTHSM_MODULE:-}" {/usr/lib,/usr/local/lib,/opt/homebrew/lib}/softhsm/libsofthsm2.so \
  /usr/lib64/pkcs11/libsofthsm2.so

# The native addons fit one major version of Node.
stamp=node_modules/.keyturn-installed
installed="$(node --version | cut -d . -f 1) $(cksum <package-lock.json)"
[[ $(cat $stamp 2>/dev/null) == "$installed" ]] && packages_current=true || packages_current=false
if ! $packages_current; then
  want g++ command -v c++
  want make command -v make
  want python3 command -v python3
fi

if [[ ${1:-} == test ]]; then source scripts/test-packages.sh; fi
if [[ ${1:-} == proxies ]]; then
  source scripts/test-packages.sh
  want haproxy any_file /usr/sbin/haproxy
  want nginx any_file /usr/sbin/nginx
fi
if [[ ${1:-} == bench ]]; then
  want nghttp2-client command -v h2load
  want gcc command -v cc
  want libp11-kit-dev any_file /usr/include/p11-kit-1/p11-kit/pkcs11.h
fi
install_wanted

if ! $packages_current; then
  echo 'Installing npm packages; compiling better-sqlite3 and pkcs11js takes about two minutes' >&2
  JOBS=max npm ci --include=dev --no-audit --no-fund >&2
  echo "$installed" >$stamp
fi
bash scripts/build.sh
