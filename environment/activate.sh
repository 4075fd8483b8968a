# Put the pinned environment in charge. Usage: source activate.sh PREFIX
export CONDA_PREFIX=$1 PATH=$1/bin:$PATH PYTHONNOUSERSITE=1
unset PETSC_DIR PETSC_ARCH PYTHONHOME
# Firedrake passes no flags to a compiler whose name it does not know.
if [ -x "$1/bin/gcc" ]; then export OMPI_CC=gcc OMPI_CXX=g++; fi
if [ -e "$1/include/pyop2_kernel.h" ]; then
    export PYOP2_CFLAGS="-include pyop2_kernel.h${PYOP2_CFLAGS:+ $PYOP2_CFLAGS}"
fi
if [ -x "$1/bin/mold" ]; then
    # A kernel is too small to gain from threads, and the other cores have work of their own.
    export PYOP2_LDFLAGS="-fuse-ld=mold -Wl,--no-threads,--no-fork${PYOP2_LDFLAGS:+ $PYOP2_LDFLAGS}"
fi
# Shared memory only, which avoids TCP warnings on one machine.
export OMPI_MCA_btl=${OMPI_MCA_btl-self,sm}
