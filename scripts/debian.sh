# Sourced by scripts that need system packages.

wanted=()

# want PACKAGE COMMAND...: notes the Debian package unless the command succeeds.
want() {
  local package=$1
  shift
  "$@" >/dev/null 2>&1 || wanted+=("$package")
}

any_file() {
  local path
  for path; do [[ -e $path ]] && return 0; done
  return 1
}

# Installs what `want` noted, or prints the one command that will.
install_wanted() {
  ((${#wanted[@]} > 0)) || return 0
  local as_root=()
  ((EUID == 0)) || as_root=(sudo -n)
  if command -v apt-get >/dev/null && ${as_root[@]+"${as_root[@]}"} true 2>/dev/null; then
    echo "Installing with apt-get: ${wanted[*]}" >&2
    local apt=(${as_root[@]+"${as_root[@]}"} env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    # One unreachable source fails the update, though the packages may come from another.
    "${apt[@]}" update >&2 || true
    if "${apt[@]}" install -y --no-install-recommends "${wanted[@]}" >/dev/null; then
      wanted=()
      return 0
    fi
  fi
  local cure="sudo apt-get install ${wanted[*]}"
  if ! command -v apt-get >/dev/null && [[ ${wanted[*]} == softhsm2 ]]; then
    if command -v brew >/dev/null; then cure='brew install softhsm'; fi
    if command -v dnf >/dev/null; then cure='sudo dnf install softhsm'; fi
  fi
  printf 'Keyturn cannot install what it needs here. Run this, then try again:\n\n  %s\n\n' "$cure" >&2
  return 1
}
