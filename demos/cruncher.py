"""The cruncher: a mechanism without joints that closes its jaws on a nut.

The square is held at the top and the bottom of its left side, and pressed from above and below
at its right end. Two jaws in the middle of the left side should each move towards the nut,
which pushes back like a spring. We minimise ½∫ (1 - φ_void)·|u - u_goal|² over the jaws, plus
γ times the interface energy.

The jaws and the pads are fixed as solid, and the mouth as void: otherwise the cheapest way to
meet the goal would be to have no jaws. The geometry and all constants are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

SOLID = 0.35
PRESSURE, NUT, PAD, GOAL = 2000.0, 4e4, 2e4, 0.05


def box(point, left, right, near, far):
    """A pair of rectangles, between ``near`` and ``far`` from the line y = 0."""
    x, height = point[0], abs(point[1])
    return And(And(ge(x, left), le(x, right)), And(ge(height, near), le(height, far)))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/cruncher"))
    args = parser.parse_args(arguments)
    taped = {}

    def build(mesh, start, eps, gamma):
        point = SpatialCoordinate(mesh)
        phi = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2), name="phases").interpolate(start)
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, p, v = Function(V, name="displacement"), TrialFunction(V), TestFunction(V)
        jaws, pads = box(point, 0, 0.126, 0.062, 0.126), box(point, 0.874, 1, 0.468, 0.5)
        on_jaws, on_pads = conditional(jaws, 1, 0), conditional(pads, 1, 0)
        held, inwards = conditional(gt(abs(point[1]), 0.375), 1e8, 0), -sign(point[1])

        lame = interpolate_materials(phi, [5000, 10])
        a = (inner(stress(p, lame, lame), grad(v)) + NUT * on_jaws * p[1] * v[1]) * dx
        a += held * dot(p, v) * ds(1) + PAD * on_pads * p[1] * v[1] * ds((3, 4))
        solve(a == PRESSURE * on_pads * inwards * v[1] * ds((3, 4)), u)

        area, miss = assemble(on_jaws * dx), (u - as_vector([0, GOAL * inwards])) / GOAL
        j = assemble(on_jaws * (1 - phi[1]) * inner(miss, miss) / 2 * dx) / area
        j += gamma * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
        taped.update(u=u, closing=assemble(on_jaws * inwards * u[1] * dx) / area)
        constraints = [
            vmpt.Simplex(),
            vmpt.Mean([SOLID, 1 - SOLID]),
            vmpt.Fixed([1, 0], Or(jaws, pads)),
            vmpt.Fixed([0, 1], box(point, 0, 0.126, 0, 0.04)),
        ]
        problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), constraints=constraints)
        return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(gamma * eps, l2=gamma / eps)))

    mesh = RectangleMesh(32, 32, 1, 0.5, originY=-0.5, quadrilateral=True)
    # With a large γ from the start, the cheapest design would be one that does not move at all.
    stages = [vmpt.Stage(eps=0.04, gamma=1e-3, tol=5e-3), vmpt.Stage(eps=0.04, gamma=6e-3)]
    if not args.quick:
        stages.append(vmpt.Stage(refine=1, eps=0.02, gamma=6e-3))
    start = Constant([SOLID, 1 - SOLID])
    result = vmpt.continuation(build, mesh, stages, start=start, options={"tol": 2e-3})

    u, closing = result.value(taped["u"]), result.value(taped["closing"])
    PETSc.Sys.Print(f"Each jaw moves {closing:.4f} towards the nut. The goal is {GOAL}.")
    plot_phases(result.control, args.output / "design.png", displacement=u)
    VTKFile(args.output / "design.pvd").write(result.control, u)
    return result, closing


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
