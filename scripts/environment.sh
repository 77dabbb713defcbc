# Sourced by the scripts here. `prepare TARGET` makes .venv, installs TARGET into it and activates it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

prepare() {
  [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
  local stamp
  stamp=".venv/installed-$({ echo "$1 $PWD"; cat pyproject.toml constraints.txt; } | cksum | cut -d' ' -f1)"
  if [ ! -e "$stamp" ]; then
    echo "Installing $1 into .venv" >&2
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable "$1" >&2
    touch "$stamp"
  fi
  export PATH="$PWD/.venv/bin:$PATH"
}
