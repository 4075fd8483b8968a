"""The paper's thinnest interface: ε = 0.001 and γ = 0.002, adapted from h = 2⁻⁶ to 2⁻¹¹."""

import argparse
import resource
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *
from harness import GO_ON, Table, problems

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, plot_phases

GAMMA = 0.002
# The stages that find the topology: the share θ of the quadratic in the stiffness, and the most
# iterations. With θ = 0 the compliance is convex, so a rising θ keeps clear of poor minima.
TOPOLOGY = [(0.25, 6), (0.45, 20), (0.7, 20)]
# Then refinements, ε, γ, margin and most iterations. An interface thinner than a cell sticks to
# the mesh, so a larger γ keeps it wide while it travels, where iterations are still cheap.
TRAVEL = [
    (1, 0.016, 0.016, 6, 600),
    (2, 0.008, 0.012, 4, 150),
    (3, 0.004, 0.006, 3, 100),
    (4, 0.002, 0.003, 2, 60),
    (5, 0.001, GAMMA, 2, 5000),
]


def build_cantilever(mesh, start, eps=0.04, gamma=0.5, theta=1.0, update=vmpt.LBFGS):
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    space = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(space), TestFunction(space)
    solid, share = (1 + phi) / 2, Constant(theta)
    stiffness = 10 + 4990 * solid * (1 - share + share * solid)
    a = problems.elasticity(stiffness, TrialFunction(space), v)
    solve(a == problems.tip_load(mesh, v), u, DirichletBC(space, 0, 1))
    j = assemble(problems.tip_load(mesh, u))
    j += gamma * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(0.0))
    return vmpt.VMPTSolver(problem, metric=update(vmpt.H1(gamma * eps)))


def all_stages():
    """`SecondOrder` is far ahead while the design is grey, and `LBFGS` once it only slides."""

    def stage(refine, eps, gamma, margin, maxiter, **parameters):
        # The first stages check the tape. On the finer meshes the same check costs a minute.
        options = {"maxiter": maxiter, "self_check": refine == 0}
        shape = {"refine": refine, "adapt": True, "margin": margin, "eps": eps, "gamma": gamma}
        return vmpt.Stage(tol=1e-4, options=options, **shape, **parameters)

    grey = {"update": vmpt.SecondOrder}
    return [
        *(stage(0, 0.016, 0.004, 3, most, theta=theta, **grey) for theta, most in TOPOLOGY),
        stage(1, 0.016, 0.008, 3, 30, **grey),
        *(stage(*row) for row in TRAVEL),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15, help="the time allowed")
    parser.add_argument("--output", type=Path, default=Path("output/thin_interface"))
    args = parser.parse_args()
    stages, options = all_stages(), GO_ON | {"max_time": 60 * args.minutes}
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
    plot_phases(phi, args.output / "design.png", labels=["material", "void"])
    plot_phases(phi, args.output / "mesh.png", colours=["0.85", "white"], show_mesh=True)
    result.plot(args.output / "convergence.png")


if __name__ == "__main__":
    main()
