"""Check the C compiler against closed forms: ``python -m firedrake_vmpt.check_kernels``."""

import math
import sys
import tempfile

import firedrake as fd

ADVICE = """\
The C compiler makes wrong code for this processor, so no result of Firedrake can be trusted.
GCC 15.3 does that with AVX-512. Use another compiler, such as GCC 14, or set
PYOP2_CFLAGS=-mno-avx512f. Then clear the kernel cache with firedrake-clean."""


def integrals() -> dict[str, tuple[float, float]]:
    """Assemble a vector, a matrix and a number on the unit square.

    Returns
    -------
    dict
        For each kernel, the integral that it gives and the exact one.
    """
    mesh = fd.UnitSquareMesh(4, 4, comm=fd.COMM_SELF)
    x, y = position = fd.SpatialCoordinate(mesh)
    space, motions = fd.VectorFunctionSpace(mesh, "CG", 2), mesh.coordinates.function_space()
    u = fd.Function(space).interpolate(fd.as_vector([x**2 + y, x * y]))
    w = fd.Function(space).interpolate(fd.as_vector([x * y + y**2, x**2 - y]))
    energy = fd.inner(fd.grad(u), fd.grad(w)) * fd.dx

    # Along a motion with the gradient G, the energy changes by ∫ ∇u (tr G - G - Gᵀ) : ∇w.
    motion = mesh.coordinates.dat.data_ro @ [[1, -1], [2, 4]]
    shape = fd.assemble(fd.derivative(energy, position, fd.TestFunction(motions)))
    matrix = fd.assemble(fd.derivative(fd.derivative(energy, u), w), mat_type="aij").petscmat
    with u.dat.vec_ro as left, w.dat.vec_ro as right:
        product = left.dot(matrix * right)
    wave = fd.assemble(fd.exp(x) * fd.sin(fd.pi * y) * fd.dx(degree=10))
    return {
        "a shape derivative": ((shape.dat.data_ro * motion).sum(), -7 / 3),
        "a stiffness matrix": (product, 2.0),
        "an integral of exp and sin": (wave, 2 * (math.e - 1) / math.pi),
    }


def main() -> None:
    """Compile the kernels afresh, and exit with the cause and the remedy if one is wrong."""
    with tempfile.TemporaryDirectory() as empty_cache:
        fd.parameters["pyop2_options"]["cache_dir"] = empty_cache
        faults = [
            f"The kernel of {name} gives {value:.12g} instead of {exact:.12g}."
            for name, (value, exact) in integrals().items()
            if not math.isclose(value, exact, rel_tol=1e-9)
        ]
    if faults:
        sys.exit("\n".join([*faults, ADVICE]))
    print("The kernels agree with their closed forms.")


if __name__ == "__main__":
    main()
