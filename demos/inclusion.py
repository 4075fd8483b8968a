"""Finding a discontinuous diffusion coefficient from noisy data.

The coefficient is 3 in two inclusions (φ = 1) and 0.5 around them (φ = -1). A current is driven
through the square from left to right, and then from bottom to top, and the potential u is
observed with 5% noise. The data are made on another mesh, with the sharp inclusions. We minimise
½∫|u - u_obs|² plus γ times the interface energy, with -1 ≤ φ ≤ 1 and no constraint on the area.

The inclusions and all constants are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, plot_phases

GAMMA, NOISE = 4e-5, 0.05
# The potential is known up to a constant, so its matrix is singular.
SINGULAR = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}


def truth(mesh):
    x, y = SpatialCoordinate(mesh)
    oval = lt(((x - 0.35) / 0.2) ** 2 + ((y - 0.62) / 0.14) ** 2, 1)
    return conditional(Or(oval, lt((x - 0.7) ** 2 + (y - 0.3) ** 2, 0.14**2)), 1.0, -1.0)


def potentials(mesh, phi):
    """Return the two potentials, each with the mean 0."""
    V, coefficient = FunctionSpace(mesh, "CG", 1), 1.75 + 1.25 * phi
    a, v = coefficient * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx, TestFunction(V)
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    solved = [Function(V), Function(V)]
    for u, current in zip(solved, FacetNormal(mesh), strict=True):
        solve(a == current * v * ds, u, nullspace=constants, solver_parameters=SINGULAR)
    return solved


def observe(mesh, cells):
    """Return noisy data on ``mesh``, from a solve on a mesh that shares no inner node with it."""
    other = UnitSquareMesh(cells, cells, diagonal="right")
    V, random = FunctionSpace(mesh, "CG", 1), RandomGenerator(PCG64(seed=1))
    exact = [Function(V).interpolate(u) for u in potentials(other, truth(other))]
    return [Function(V).assign(u + random.normal(V, 0.0, NOISE * norm(u))) for u in exact]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/inclusion"))
    args = parser.parse_args(arguments)
    n = 32 if args.quick else 96
    mesh = UnitSquareMesh(n, n)
    data = observe(mesh, 3 * n // 2 + 1)

    def build(mesh, start, eps):
        phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
        j = GAMMA * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
        for u, observed in zip(potentials(mesh, phi), data, strict=True):
            # Taking out the misfit's mean is the same as asking for ∫u = ∫u_obs.
            j += (assemble((u - observed) ** 2 * dx) - assemble((u - observed) * dx) ** 2) / 2
        return MinimizationProblem(ReducedFunctional(j, Control(phi)), bounds=(-1, 1))

    stages = [vmpt.Stage(eps=eps) for eps in (0.08, 1.2 / n)]
    result = vmpt.continuation(build, mesh, stages, start=-1.0, options={"rtol": 1e-4})

    phi = result.control
    wrong = assemble(conditional(lt(phi * truth(mesh), 0), 1, 0) * dx(degree=6))
    PETSc.Sys.Print(f"{wrong:.2%} of the area is misclassified.")
    found, true = (1 + phi) / 2, (1 + truth(mesh)) / 2
    shares = as_vector([found * true, abs(found - true), (1 - found) * (1 - true)])
    plot_phases(shares, args.output / "design.png", title="found (dark) and misclassified (orange)")
    VTKFile(args.output / "design.pvd").write(phi)
    return result, wrong


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
