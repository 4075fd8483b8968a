"""The double pipe of Borrvall and Petersson (2003), with one of Firedrake's own constraints.

Fluid enters a box through two inlets on the left, and leaves through two outlets on the right.
At most a third of the box may be fluid (ρ = 1), and the flow should dissipate as little power as
it can. In a box this long, it pays to join the two pipes. The parameter q rises from 0.01 to
0.1: the first stage is nearly convex, and the second drives out the grey.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

LENGTH, FLUID = 1.5, 1 / 3


def build(mesh, start, q):
    rho = Function(FunctionSpace(mesh, "CG", 1), name="fluid").interpolate(start)
    control, q = Control(rho), Constant(q)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (u, p), (v, r) = Function(W), TrialFunctions(W), TestFunctions(W)
    from_centre = abs(SpatialCoordinate(mesh)[1] - 0.5)
    jets = as_vector([max_value(1 - (12 * (from_centre - 0.25)) ** 2, 0), 0])

    alpha = 2.5e4 + (2.5e-4 - 2.5e4) * rho * (1 + q) / (rho + q)
    # The tiny term in p·r fixes the constant in the pressure.
    a = alpha * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - r * div(u) - 1e-9 * p * r
    solve(
        a * dx(degree=4) == Constant(0) * r * dx(degree=4),
        w,
        DirichletBC(W.sub(0), jets, "on_boundary"),
    )
    u, _ = split(w)
    power = assemble((alpha * inner(u, u) + inner(grad(u), grad(u))) / 2 * dx(degree=4))

    # The constraint is affine, so it holds at every iterate. No metric is given: VMPT fits one.
    volume = UFLInequalityConstraint((FLUID - rho) * dx, control)
    return MinimizationProblem(ReducedFunctional(power, control), (0, 1), volume)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/double_pipe"))
    args = parser.parse_args(arguments)

    n = 12 if args.quick else 24
    mesh = RectangleMesh(3 * n // 2, n, LENGTH, 1, diagonal="crossed")
    stages = [vmpt.Stage(q=0.01), vmpt.Stage(q=0.1, refine=0 if args.quick else 1)]
    result = vmpt.continuation(build, mesh, stages, start=FLUID, options={"rtol": 1e-4})

    plot_phases(2 * result.control - 1, args.output / "design.png", colours=["white", "#1f2a44"])
    VTKFile(args.output / "design.pvd").write(result.control)
    return result


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
