"""The lightest L-bracket whose stress stays below a limit.

The bracket hangs from its top edge, and carries a load at the tip of its arm. The stress peaks
at the inner corner, so a good design rounds that corner off. The local limits are aggregated
into one p-norm of the von Mises stress, which is relaxed by √ρ so that void carries none. The
constraint is on the tape of j, and so shares its solves and its factors.

A strip of fixed void lines the inner edges, or else the filter would make material cling to them.
The load, the limit and the filter are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

ARM, PADDING, RADIUS = 0.4, 0.05, 0.05
POWER, LIMIT, START = 12, 2.9, 0.8
OPTIONS = {"rtol": 1e-2, "constraint_rtol": 1e-4}


def make_mesh(cells):
    square = UnitSquareMesh(cells, cells, quadrilateral=True)
    inside = conditional(lt(min_value(*SpatialCoordinate(square)), ARM + PADDING), 1, 0)
    square.mark_entities(Function(FunctionSpace(square, "DG", 0)).interpolate(inside), 9)
    return Submesh(square, 2, 9)


def physical_density(rho, beta):
    return heaviside(helmholtz_filter(rho, RADIUS), Constant(beta))


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    control, density = Control(rho), physical_density(rho, beta)
    V, dA = VectorFunctionSpace(mesh, "CG", 1), dx(degree=2)
    u, v = Function(V), TestFunction(V)
    a = inner(plane_stress(TrialFunction(V), simp(density, void=1e-6)), grad(v)) * dA
    x, y = SpatialCoordinate(mesh)
    load = conditional(lt(abs(y - 0.3), 0.05), -1, 0)
    solve(a == load * v[1] * ds(2), u, DirichletBC(V, 0, 4))

    s, area = plane_stress(u), ARM * (2 - ARM)
    squared = s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2
    aggregate = (assemble((density * squared) ** (POWER // 2) * dA) / area) ** (1 / POWER)
    limit = vmpt.Limit(ReducedFunctional(aggregate, control), at_most=LIMIT)
    volume = ReducedFunctional(assemble(density * dA) / area, control)
    padding = vmpt.Fixed(0, gt(min_value(x, y), ARM))
    return MinimizationProblem(volume, (0, 1), [limit, padding])


def set_up(quick):
    cells, betas = (40, (6,)) if quick else (80, (4, 12))
    return make_mesh(cells), [vmpt.Stage(beta=beta) for beta in betas]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh and one stage")
    parser.add_argument("--output", type=Path, default=Path("output/l_bracket"))
    args = parser.parse_args(arguments)

    mesh, stages = set_up(args.quick)
    result = vmpt.continuation(build, mesh, stages, start=START, options=OPTIONS)

    density = physical_density(result.control, **stages[-1].parameters)
    plot_phases(2 * density - 1, args.output / "design.png")
    VTKFile(args.output / "design.pvd").write(result.control)
    return result, density


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
