#!/usr/bin/env bash
# Builds scikit-umfpack against Debian's SuiteSparse, in the virtual environment $1, which has
# NumPy and SciPy. It has no wheels, and a plain pip install does not find the library there.
set -euo pipefail
bin=$(cd "$1/bin" && pwd)

"$(dirname "$0")/apt-install.sh" swig patchelf pkgconf libsuitesparse-dev
"$bin/python" -m pip install --quiet 'meson<1.6' 'meson-python<0.18' ninja
cat >"$bin/../umfpack.ini" <<INI
[properties]
umfpack-libdir = '/usr/lib/$(gcc -print-multiarch)'
umfpack-includedir = '/usr/include/suitesparse'
INI
PATH=$bin:$PATH CFLAGS=-I/usr/include/suitesparse "$bin/python" -m pip install --quiet \
  --no-build-isolation scikit-umfpack --config-settings "setup-args=--native-file=$bin/../umfpack.ini"
