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

step 3 "libsupermesh, beside h5py and Firedrake's Python dependencies"
{
    # conda-forge's MPI build of h5py wants another HDF5. It is only glue, so -O0 costs nothing.
    CFLAGS="${CFLAGS:-} -O0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$prefix \
        install --no-cache-dir --no-binary h5py --no-build-isolation h5py
    install cachetools decorator fenics-ufl firedrake-fiat immutabledict loopy packaging progress \
        pyadjoint-ad pycparser "pytools[siphash]" requests sympy islpy vtk \
        pytest pytest-timeout pytest-xdist mpi-pytest clarabel mmapy irksome ruff mypy build \
        gmsh trimesh sphinx myst-parser sphinx-gallery
} &
dependencies=$!
trap 'kill "$dependencies" 2>/dev/null || true' EXIT
# A wheel cached from another prefix would link to that prefix's libraries.
install --no-cache-dir --no-build-isolation libsupermesh

step 4 "Firedrake"
scratch=$prefix/firedrake-build
mkdir "$scratch"
printf '[build_ext]\nparallel = %s\n' "$(getconf _NPROCESSORS_ONLN)" >"$scratch/parallel.cfg"
DIST_EXTRA_CONFIG=$scratch/parallel.cfg python -m pip wheel --quiet --no-deps --no-cache-dir \
    --no-build-isolation --constraint "$here/constraints.txt" --wheel-dir "$scratch" firedrake
wait "$dependencies"
trap - EXIT
install "$scratch"/firedrake-*.whl
rm -r "$scratch"

step 5 "a precompiled header for the kernels"
if [ -x "$prefix/bin/gcc" ]; then
    # Parsing petsc.h is half of the time that a kernel takes to compile. These are PyOP2's flags:
    # with others, or on another processor, GCC reads the plain header instead.
    header=$prefix/include/pyop2_kernel.h
    printf '#include <%s>\n' complex.h math.h petsc.h >"$header"
    mkdir "$header.gch"
    for level in Og O3; do # The tests use the first.
        mpicc -fPIC -std=gnu11 -march=native -$level -ffast-math -c -x c-header "$header" \
            -o "$header.gch/$level"
    done
fi
(cd / && python -c "import firedrake")
echo "The environment is ready (${SECONDS}s)."
