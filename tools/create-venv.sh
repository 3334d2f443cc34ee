#!/usr/bin/env bash
# Installs the system packages that a build needs, and creates the virtual environment $1.
# PYTHON may name the interpreter.
set -euo pipefail
install="$(dirname "$0")/apt-install.sh"

find_python() {
  for name in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
    "$name" -c 'import sys; assert sys.version_info >= (3, 11); print(sys.executable)' \
      2>/dev/null && return
  done
  return 1
}

"$install" g++ libsuitesparse-dev libopenblas-dev
for package in python3 python3.11; do  # Ubuntu 22.04's python3 is too old
  [[ -n ${PYTHON:-} ]] || find_python >/dev/null || "$install" "$package"
done
python=$(find_python) || { echo "Needs Python 3.11 or later; name one in PYTHON." >&2; exit 1; }

# Debian packages the headers and the venv module apart from the interpreter.
name=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
if [[ $("$python" -c 'import sys; print(sys.base_prefix)') == /usr ]]; then
  "$install" "$name-dev" "$name-venv"
fi
"$python" -m venv "$1"
