"""The MBB beam, with a limit on the volume of the projected density.

This is half of a beam on two supports that is loaded in the middle, as in Andreassen et al.
(2011): 60 × 20 units, half of them material, and SIMP with the power 3. The density is filtered
and then projected by a smoothed step, whose steepness β doubles from stage to stage. The volume
of the projected density is not affine in the control, so it goes in a Limit.

The load and the support are spread over one unit each, so that they suit any mesh.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

RADIUS, LIMIT, START = 2.4, 0.5, 0.5
OPTIONS = {"rtol": 3e-3, "constraint_rtol": 1e-4}


def make_mesh(cells):
    return RectangleMesh(3 * cells, cells, 60, 20, quadrilateral=True)


def compliance(density, mesh):
    x, _ = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, p, v = Function(V), TrialFunction(V), TestFunction(V)
    a = inner(plane_stress(p, simp(density)), grad(v)) * dx(degree=2)
    a += conditional(gt(x, 59), 1e3, 0) * p[1] * v[1] * ds(3)
    load = conditional(lt(x, 1), -1, 0)
    solve(a == load * v[1] * ds(4), u, DirichletBC(V.sub(0), 0, 1))
    return assemble(load * u[1] * ds(4))


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    projected = heaviside(helmholtz_filter(rho, RADIUS), Constant(beta))
    control = Control(rho)
    rf = ReducedFunctional(compliance(projected, mesh), control)
    volume = ReducedFunctional(assemble(projected * dx(degree=2)) / 1200, control)
    return MinimizationProblem(rf, (0, 1), vmpt.Limit(volume, at_most=LIMIT))


def set_up(quick):
    cells, betas = (20, (2, 4)) if quick else (40, (1, 2, 4, 8, 16))
    return make_mesh(cells), [vmpt.Stage(beta=beta) for beta in betas]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use 60 × 20 cells and two stages")
    parser.add_argument("--output", type=Path, default=Path("output/mbb"))
    args = parser.parse_args(arguments)

    mesh, stages = set_up(args.quick)
    result = vmpt.continuation(build, mesh, stages, start=START, options=OPTIONS)

    filtered = helmholtz_filter(result.control, RADIUS)
    projected = heaviside(filtered, Constant(stages[-1].parameters["beta"]))
    plot_phases(2 * projected - 1, args.output / "design.png")
    VTKFile(args.output / "design.pvd").write(result.control, filtered)
    return result, assemble(projected * dx(degree=2)) / 1200


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
