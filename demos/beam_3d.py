"""A beam in three dimensions, with multigrid for the elasticity.

The box is clamped at one end and loaded along the middle of its lower far edge, and 30% of it
is material. The design is found on a coarse mesh first, and finished on one with 116,000 state
unknowns. The adjoint of a compliance is the state itself, so each iteration takes one solve.

All constants are this project's own.
"""

import argparse
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

GAMMA, MEAN = 0.15, -0.4
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-7,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_max_it": 1,
}


def rigid_motions(V):
    """Multigrid needs the motions that cost no energy."""
    position, axes = SpatialCoordinate(V.mesh()), [Constant(row) for row in np.eye(3)]
    motions = [*axes, *(cross(axis, position) for axis in axes)]
    basis = VectorSpaceBasis([Function(V).interpolate(motion) for motion in motions])
    basis.orthonormalize()
    return basis


def build(mesh, start, eps):
    x, y, _ = SpatialCoordinate(mesh)
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    with stop_annotating():
        near_nullspace = rigid_motions(V)
    weight = -250 * exp(-((2 - x) ** 2 + (y - 0.5) ** 2) / 0.05)
    lame = interpolate_materials(phi, [5000, 10])
    solve(
        inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
        == weight * v[2] * ds(5, degree=4),
        u,
        DirichletBC(V, 0, 1),
        solver_parameters=MULTIGRID,
        near_nullspace=near_nullspace,
    )
    j = assemble(weight * u[2] * ds(5, degree=4) + GAMMA * ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(MEAN))
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(GAMMA * eps)))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use one coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/beam_3d"))
    args = parser.parse_args(arguments)

    sizes = [6] if args.quick else [13, 26]
    stages = [vmpt.Stage(mesh=BoxMesh(2 * n, n, n, 2, 1, 1), eps=max(0.6 / n, 0.04)) for n in sizes]
    result = vmpt.continuation(build, None, stages, start=MEAN, options={"tol": 1e-3})

    plot_phases(result.control, args.output / "design.png")
    VTKFile(args.output / "design.pvd").write(result.control)
    return result


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
