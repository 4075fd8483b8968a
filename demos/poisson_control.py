"""Poisson control with bounds: the first example.

Choose the heat source f, between 0 and 0.8, so that the temperature u comes close to a goal:
minimise ½‖u - goal‖² + α/2·‖f‖², where -Δu = f and u = 0 on the boundary. Without the upper
bound, the best source would be a wave of height 0.96. With it, the wave has a flat top.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

from firedrake_vmpt.phasefield import plot_phases  # Any import of the package registers VMPT.


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/poisson_control"))
    args = parser.parse_args(arguments)
    n = 16 if args.quick else 128

    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    f, u, v = Function(V, name="source"), Function(V, name="temperature"), TestFunction(V)
    x, y = SpatialCoordinate(V.mesh())
    goal = sin(pi * x) * sin(pi * y) / (2 * pi**2)
    continue_annotation()
    solve((inner(grad(u), grad(v)) - f * v) * dx == 0, u, DirichletBC(V, 0, "on_boundary"))
    j = assemble(((u - goal) ** 2 + 1e-4 * f**2) / 2 * dx(degree=4))
    rf = ReducedFunctional(j, Control(f))
    pause_annotation()
    source, result = minimize(rf, method="VMPT", bounds=(0, 0.8), full_output=True)

    plot_phases(source / 0.4 - 1, args.output / "design.png", colours=["#b5485d", "white"])
    VTKFile(args.output / "design.pvd").write(source, result.value(u))
    return result


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
