#!/usr/bin/env bash
# Runs the tests on each major version of Node in NODE_VERSIONS. Arguments go to vitest.
# It works on a copy, since better-sqlite3 is compiled for one version at a time.
set -euo pipefail
cd "$(dirname "$0")/../.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/keyturn"
tar -c --exclude ./.git --exclude ./.keyturn --exclude ./node_modules . | tar -x -C "$work/keyturn"
cp -a node_modules/. "$work/keyturn/node_modules"
cd "$work/keyturn"

package=node-$(node -p 'process.platform + "-" + process.arch')
compiled_for=$(node -p process.versions.modules)
usual_path=$PATH
failed=()

for major in ${NODE_VERSIONS:-20 22 24}; do
  npm install --prefix "$work/$major" --ignore-scripts --no-audit --no-fund "$package@$major"
  home=$work/$major/node_modules/$package
  PATH=$home/bin:$usual_path
  if [[ $(node --version) != "v$major".* ]]; then
    echo "$package@$major did not provide Node $major" >&2
    exit 1
  fi
  echo "Testing on Node $(node --version)"
  abi=$(node -p process.versions.modules)
  if [[ $abi != "$compiled_for" ]]; then
    JOBS=max npm_config_nodedir=$home npm_config_build_from_source=true npm rebuild better-sqlite3
    compiled_for=$abi
  fi
  node node_modules/vitest/vitest.mjs run "$@" || failed+=("$major")
done

if ((${#failed[@]} > 0)); then
  echo "The tests failed on Node ${failed[*]}" >&2
  exit 1
fi
