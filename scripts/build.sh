#!/usr/bin/env bash
# Builds dist/, unless it is newer than everything it is made from.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

stamp=dist/.built
sources=(src proto scripts buf.gen.yaml tsconfig.json package.json package-lock.json)
if [[ -f $stamp && -d src/gen ]] &&
  [[ -z $(find "${sources[@]}" -path src/gen -prune -o -newer $stamp -print -quit 2>/dev/null) ]]; then
  exit 0
fi

echo 'Building Keyturn' >&2
rm -rf dist
buf generate
tsc >&2
esbuild src/console/main.ts --bundle --format=esm --target=es2023 --log-level=warning --outdir=dist/console
cp src/console/*.{html,css,svg} dist/console/
buf build -o - | node dist/transports/rest/openapi/build.js
chmod +x dist/cli/main.js
touch $stamp
