#!/bin/bash
# Run pytest on an emulated aarch64, with these arguments. Needs Debian 12 and its package qemu-user; needs no root.
set -euo pipefail
cd "$(dirname "$0")/../.."
arm=${JAXMPC_ARM_FOLDER:-$PWD/.venv-arm}
command -v qemu-aarch64 >/dev/null || { echo "Install the emulator first: apt-get install qemu-user" >&2; exit 1; }

if [ ! -e "$arm/root/ready" ]; then
  # apt gets a state of its own, so that the machine's is left as it is.
  mkdir -p "$arm"/{state/lists/partial,cache/archives/partial,root}
  touch "$arm/state/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "APT::Sandbox::User=$(id -un)"
    -o "Dir::State=$arm/state" -o "Dir::State::status=$arm/state/status" -o "Dir::Cache=$arm/cache")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3.11 libstdc++6
  for package in "$arm"/cache/archives/*.deb; do dpkg -x "$package" "$arm/root"; done
  touch "$arm/root/ready"
fi

if ! cat pyproject.toml constraints.txt | cmp -s - "$arm/site/installed"; then
  rm -rf "$arm/site"
  python=${PYTHON:-python3}
  "$python" -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    >"$arm/requirements.txt"
  platforms=(--platform manylinux2014_aarch64)
  for glibc in $(seq 17 36); do platforms+=(--platform "manylinux_2_${glibc}_aarch64"); done
  "$python" -m pip install --quiet --no-compile --target "$arm/site" --python-version 3.11 --only-binary :all: \
    "${platforms[@]}" -c constraints.txt -r "$arm/requirements.txt" pytest
  cat pyproject.toml constraints.txt >"$arm/site/installed"
fi

export PYTHONHOME=$arm/root/usr PYTHONPATH=$PWD:$arm/site JAX_COMPILATION_CACHE_DIR=$arm/compiled
unset OPENBLAS_CORETYPE
exec qemu-aarch64 -cpu neoverse-n1 -L "$arm/root" "$arm/root/usr/bin/python3.11" -m pytest "$@"
