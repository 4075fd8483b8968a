"""The body of least drag in Stokes flow, on meshes that follow its outline.

The fluid (φ = 1) moves with u = (1, 0) on the boundary of the unit square, and the body (φ = -1)
takes an eighth of the area. A Brinkman term α_ε(φ)·u stops the flow in the body. We minimise the
dissipated power ∫ ½|∇u|² + ½α_ε(φ)|u|² plus γ times the interface energy. Each stage halves ε,
and halves h at the interface. The known optimum is pointed at both ends.

α_ε, γ and the stages are this project's own.
"""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, plot_phases

GAMMA, MEAN = 0.5, 0.75


def power(phi, eps):
    """Solve for the flow around φ, and return the power that it dissipates."""
    mesh = phi.function_space().mesh()
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (u, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    alpha = 50 / Constant(eps) * (1 - phi) / 2
    # The tiny term in p·q fixes the constant in the pressure.
    a = alpha * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q
    stream = DirichletBC(W.sub(0), as_vector([1, 0]), "on_boundary")
    solve(a * dx == Constant(0) * q * dx, w, stream)
    u, _ = split(w)
    return assemble((inner(grad(u), grad(u)) + alpha * inner(u, u)) / 2 * dx)


def build(mesh, start, eps):
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    j = power(phi, eps) + GAMMA * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(MEAN))
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(GAMMA * eps, l2=GAMMA / eps)))


def disc(mesh, eps):
    """Return a disc of the body's area, with an interface of the same width."""
    distance = sqrt(sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh))) - sqrt(
        (1 - MEAN) / 2 / pi
    )
    profile = sin(max_value(min_value(distance / Constant(eps), pi / 2), -pi / 2))
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(profile)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="stop after one refinement")
    parser.add_argument("--output", type=Path, default=Path("output/drag"))
    args = parser.parse_args(arguments)

    levels = range(2 if args.quick else 5)
    stages = [vmpt.Stage(refine=k, adapt=True, eps=0.04 / 2**k) for k in levels]
    mesh = UnitSquareMesh(16, 16, diagonal="crossed")
    # A constant φ is stationary, with u = (1, 0) everywhere. So the start is a disc.
    result = vmpt.continuation(build, mesh, stages, start=disc(mesh, 0.04), options={"tol": 1e-3})

    phi, eps = result.control, stages[-1].parameters["eps"]
    ours, discs = power(phi, eps), power(disc(phi.function_space().mesh(), eps), eps)
    PETSc.Sys.Print(f"The body dissipates {ours:.4f}, and a disc of the same area {discs:.4f}.")
    plot_phases(phi, args.output / "design.png", colours=["white", "#1f2a44"], show_mesh=True)
    VTKFile(args.output / "design.pvd").write(phi)
    return result, ours, discs


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    main()
