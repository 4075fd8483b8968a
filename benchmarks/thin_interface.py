"""The paper's thinnest interface: ε = 0.001 and γ = 0.002, adapted from h = 2⁻⁶ to 2⁻¹¹."""

import argparse
import resource
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *
from harness import GO_ON, Table, problems

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

GAMMA = 0.002
# Refinements, ε, γ, margin and most iterations of the stages that prepare the start. The first
# three find the topology. An interface moves by a fraction of ε in each iteration, and sticks to
# the mesh at ε = h. So the others let it travel, with ε = 2h, where iterations are still cheap.
PREPARATION = [
    (0, 0.016, GAMMA, 4, 200),
    (1, 0.008, GAMMA, 4, 200),
    (2, 0.004, GAMMA, 6, 200),
    (2, 0.008, 0.004, 8, 500),
    (3, 0.004, 0.003, 8, 300),
    (4, 0.002, GAMMA, 6, 200),
]
METRICS = {
    "H1": lambda base: base,
    "LBFGS(H1)": vmpt.LBFGS,
    "SecondOrder(H1)": vmpt.SecondOrder,
    "LBFGS(SecondOrder(H1))": lambda base: vmpt.LBFGS(vmpt.SecondOrder(base)),
}


def build_cantilever(mesh, start, eps=0.04, gamma=0.5, metric="LBFGS(H1)"):
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    space = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(space), TestFunction(space)
    a = problems.elasticity(interpolate_materials(phi, [5000.0, 10.0]), TrialFunction(space), v)
    solve(a == problems.tip_load(mesh, v), u, DirichletBC(space, 0, 1))
    j = assemble(problems.tip_load(mesh, u))
    j += gamma * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(0.0))
    return vmpt.VMPTSolver(problem, metric=METRICS[metric](vmpt.H1(gamma * eps)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=27, help="the time allowed")
    parser.add_argument("--metric", choices=METRICS, default="LBFGS(H1)")
    parser.add_argument("--output", type=Path, default=Path("output/thin_interface"))
    args = parser.parse_args()
    shared = {"adapt": True, "metric": args.metric}
    stages = [
        vmpt.Stage(
            refine=k,
            eps=eps,
            gamma=gamma,
            margin=margin,
            tol=1e-3,
            options={"maxiter": most},
            **shared,
        )
        for k, eps, gamma, margin, most in PREPARATION
    ]
    stages.append(vmpt.Stage(refine=5, eps=0.001, gamma=GAMMA, margin=6, tol=1e-4, **shared))
    options = GO_ON | {"maxiter": 5000, "max_time": 60 * args.minutes}
    result = vmpt.continuation(
        build_cantilever, problems.cantilever_mesh(64), stages, options=options
    )

    phi, last = result.control, stages[len(result.stages) - 1].parameters
    energy = assemble(ginzburg_landau(phi, last["eps"]) * dx)
    memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    table = Table("Result", "iterations", "seconds", "GB", "vertices", "j", "compliance", "E")
    figures = (result.objective, result.objective - last["gamma"] * energy, energy)
    size = phi.function_space().dim()
    table.row(
        result.iterations,
        round(result.timings["total"]),
        memory,
        size,
        *(f"{x:.4f}" for x in figures),
    )
    plot_phases(phi, args.output / "design.png")
    plot_phases(phi, args.output / "mesh.png", colours=["0.85", "white"], show_mesh=True)
    result.plot(args.output / "convergence.png")


if __name__ == "__main__":
    main()
