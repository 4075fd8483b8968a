"""A SIMP bracket for two load cases, on a Gmsh mesh, with a ring that must stay solid.

The plate is held on its left edge. A pin pulls its ring down in one case, and sideways in the
other. We minimise the sum of the two compliances with 35% of the plate. The density passes
through a Helmholtz filter, whose matrix is factorised once for the whole stage, and both load
cases share one factorisation of the stiffness. The SIMP power rises from 1 to 3.

The geometry and all constants are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

WALL, PIN, RING = 1, 2, 4  # The physical groups in meshes/bracket.geo.
VOLUME, LOADS = 0.35, [(0, -1), (2, 0)]


def build(mesh, start, power, radius):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    V = VectorFunctionSpace(mesh, "CG", 1)
    v, young = TestFunction(V), simp(helmholtz_filter(rho, radius), power, void=1e-6)
    a = inner(plane_stress(TrialFunction(V), young), grad(v)) * dx
    j = 0
    for load in map(Constant, LOADS):
        u = Function(V)
        solve(a == dot(load, v) * ds(PIN), u, DirichletBC(V, 0, WALL))
        j += assemble(dot(load, u) * ds(PIN))
    constraints = [vmpt.Mean(at_most=VOLUME), vmpt.Fixed(1, dx(RING))]
    return MinimizationProblem(ReducedFunctional(j, Control(rho)), (0, 1), constraints)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="do not refine the mesh")
    parser.add_argument("--output", type=Path, default=Path("output/bracket"))
    args = parser.parse_args(arguments)

    mesh = Mesh(str(Path(__file__).parent / "meshes" / "bracket.msh"))
    refine, radius, rtol = (0, 0.1, 1e-2) if args.quick else (2, 0.04, 3e-3)
    stages = [vmpt.Stage(refine=refine, power=power, radius=radius) for power in (1, 3)]
    # The filter hides fine detail from j, so that a tighter test would only polish what is hidden.
    result = vmpt.continuation(build, mesh, stages, start=VOLUME, options={"rtol": rtol})

    filtered = helmholtz_filter(result.control, radius)
    plot_phases(2 * filtered - 1, args.output / "design.png")
    VTKFile(args.output / "design.pvd").write(result.control, filtered)
    return result


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
