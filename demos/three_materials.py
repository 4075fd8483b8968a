"""The cantilever from a stiff material, a softer one and void.

φ has one component for each phase, and lies on the Gibbs simplex at every node. Each phase has
its own share of the box. The stiff material goes where the stress is highest.

The moduli, the shares and γ are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

EPS, GAMMA = 0.04, 0.5
MODULI, SHARES = [5000, 2500, 10], [0.3, 0.2, 0.5]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/three_materials"))
    args = parser.parse_args(arguments)
    n = 16 if args.quick else 64

    mesh = RectangleMesh(2 * n, n, 1, 1, originX=-1)
    phi = Function(VectorFunctionSpace(mesh, "CG", 1, dim=3), name="phases")
    phi.assign(Constant(SHARES))
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="displacement"), TestFunction(V)
    weight = conditional(gt(SpatialCoordinate(mesh)[0], 0.75), -250.0, 0.0)

    continue_annotation()
    lame = interpolate_materials(phi, MODULI)
    a = inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
    solve(a == weight * v[1] * ds(3), u, DirichletBC(V, 0, 1))
    j = assemble(weight * u[1] * ds(3) + GAMMA * ginzburg_landau(phi, EPS) * dx)
    rf = ReducedFunctional(j, Control(phi))
    pause_annotation()

    # The three means sum to 1, so one of them is redundant. That does no harm.
    constraints = [vmpt.Simplex(), vmpt.Mean(SHARES)]
    metric = vmpt.LBFGS(vmpt.H1(GAMMA * EPS))
    phases, result = minimize(
        rf, method="VMPT", constraints=constraints, metric=metric, tol=1e-4, full_output=True
    )

    plot_phases(phases, args.output / "design.png")
    VTKFile(args.output / "design.pvd").write(phases, result.value(u))
    return result, result.value(inner(sym(grad(u)), sym(grad(u))) * lame**2)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
