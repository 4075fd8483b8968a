"""The cantilever: the stiffest beam that fills half of its box.

The beam is clamped on the left, and a load hangs from its lower right corner. The phase field φ
is 1 in the material and -1 in the void. We minimise the compliance plus γ times the
Ginzburg-Landau energy, which stands for the perimeter, with -1 ≤ φ ≤ 1 and mean φ = 0.

Blank and Rupprecht do not state their set-up in full, so this one is a reconstruction.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

EPS, GAMMA = 0.04, 0.5
METRICS = {
    "lbfgs": vmpt.LBFGS(vmpt.H1(GAMMA * EPS)),
    "h1": vmpt.H1(GAMMA * EPS),
    "l2": vmpt.L2(),
    "second-order": vmpt.SecondOrder(vmpt.H1(GAMMA * EPS)),
    "auto": None,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=64, help="cells per unit of length")
    parser.add_argument("--metric", choices=METRICS, default="lbfgs")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    parser.add_argument("--output", type=Path, default=Path("output/cantilever"))
    args = parser.parse_args(arguments)
    n = 16 if args.quick else args.n
    if n < 4:
        parser.error("--n must be at least 4, or no cell edge carries the load")

    mesh = RectangleMesh(2 * n, n, 1, 1, originX=-1)
    x, _ = SpatialCoordinate(mesh)
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi")
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="displacement"), TestFunction(V)
    load = as_vector([0, conditional(gt(x, 0.75), -250.0, 0.0)])

    # Record the problem once, exactly as for any other of pyadjoint's optimisers.
    continue_annotation()
    lame = interpolate_materials(phi, [5000, 10])
    a = inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
    solve(a == dot(load, v) * ds(3), u, DirichletBC(V, 0, 1))
    compliance = assemble(dot(load, u) * ds(3))
    energy = assemble(ginzburg_landau(phi, EPS) * dx)
    rf = ReducedFunctional(compliance + GAMMA * energy, Control(phi))
    pause_annotation()

    design, result = minimize(
        rf,
        method="VMPT",
        bounds=(-1, 1),
        constraints=vmpt.Mean(0.0),
        metric=METRICS[args.metric],
        tol=1e-5,
        options={"maxiter": 200_000},
        full_output=True,
    )

    # The optimiser leaves u as it was recorded. result.value gives it at the optimum.
    plot_phases(design, args.output / "design.png")
    result.plot(args.output / "convergence.png")
    VTKFile(args.output / "design.pvd").write(design, result.value(u))
    PETSc.Sys.Print(
        f"Compliance {result.value(compliance):.6f}, interface energy {result.value(energy):.6f}. "
        f"The pictures are in {args.output}."
    )
    return result


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
