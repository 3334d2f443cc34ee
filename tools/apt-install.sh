#!/usr/bin/env bash
# Installs those of the named Debian or Ubuntu packages that are missing, as root or through sudo.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
  echo "No apt-get here; assuming that the equivalents of these are installed: $*" >&2
  exit 0
fi
missing=()
for package in "$@"; do
  status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
  [[ $status == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
if ((EUID != 0)); then
  command -v sudo >/dev/null || { echo "As root, run: apt-get install ${missing[*]}" >&2; exit 1; }
  apt=(sudo "${apt[@]}")
fi
echo "Installing ${missing[*]}"
"${apt[@]}" update || true  # one dead source need not stop the others from serving
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
