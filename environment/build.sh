#!/usr/bin/env bash
# Build the pinned Firedrake environment. Usage: build.sh CONDA_TOOL PREFIX
set -euo pipefail
tool=$1 prefix=$2
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

step() { echo "[$1/5] $2 (${SECONDS}s)"; }
install() {
    "$prefix/bin/python" -m pip install --quiet --root-user-action=ignore \
        --constraint "$here/constraints.txt" "$@"
}

step 1 "PETSc, MPI and compilers from conda-forge"
"$tool" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
    --file "$here/conda.txt"
unset PYTHONPATH
source "$here/activate.sh" "$prefix"

step 2 "build tools"
install "setuptools>=77" wheel pybind11 pkgconfig petsctools rtree firedrake-rtree \
    scikit-build-core hatchling

step 3 "h5py against PETSc's parallel HDF5, beside Firedrake's Python dependencies"
# conda-forge's MPI build of h5py wants another HDF5. It is only glue, so -O0 costs nothing.
CFLAGS="${CFLAGS:-} -O0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$prefix \
    install --no-cache-dir --no-binary h5py --no-build-isolation h5py &
h5py=$!
trap 'kill "$h5py" 2>/dev/null || true' EXIT
install cachetools decorator fenics-ufl firedrake-fiat immutabledict loopy packaging progress \
    pyadjoint-ad pycparser "pytools[siphash]" requests sympy islpy vtk \
    pytest pytest-timeout mpi-pytest clarabel mmapy ruff mypy build sphinx myst-parser

# A wheel cached from another prefix would link to that prefix's libraries.
step 4 "libsupermesh"
install --no-cache-dir --no-build-isolation libsupermesh
wait "$h5py"
trap - EXIT

step 5 "Firedrake"
install --no-cache-dir --no-build-isolation firedrake
(cd / && python -c "import firedrake")
echo "The environment is ready (${SECONDS}s)."
