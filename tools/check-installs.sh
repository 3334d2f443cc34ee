#!/usr/bin/env bash
# Installs bromwich as users do, each time into a new environment outside the checkout, and runs
# the main job there. Arguments: the Python to use, then any of "wheel", "git" and "superlu".
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("$1" -c 'import sys; print(sys.executable)')
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export BROMWICH_FLAGS=-O0  # these builds test the packaging, so they may as well be quick

check() {
  local bin=$scratch/$1/bin kind=$1
  "$python" -m venv --without-pip "$1"
  local install=("$python" -m pip --python "$bin/python" install --quiet --no-compile)
  case $1 in
    wheel)  # with no compiler on the path
      PATH=$bin "${install[@]}" --only-binary :all: "$root"/wheelhouse/*.whl
      kind=bundled ;;
    git)
      "${install[@]}" "git+file://$root"
      kind=system ;;
    superlu)  # pip would keep the wheel that it builds from an archive, so unpack it
      tar -xf "$root"/dist/*.tar.gz
      BROMWICH_SUITESPARSE=0 "${install[@]}" ./bromwich-*/ ;;
  esac
  "$bin/python" "$root/tools/check_install.py" "$kind"
  echo "The $1 installation works."
}

# Side by side, since one long file keeps each build to one core for most of its time.
jobs=()
for name in "$@"; do
  check "$name" >"$name.log" 2>&1 &
  jobs+=($!)
done
status=0
for job in "${jobs[@]}"; do wait "$job" || status=1; done
cat ./*.log
exit $status
