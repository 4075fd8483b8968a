"""Evaluations of j with the default metric, and with L-BFGS over weights that are set by hand.

All three runs stop by the default test. Each count is then taken at one common accuracy: the
first iterate within 1e-6 of the best j, relative to j's whole decrease.
"""

from firedrake import UnitSquareMesh
from harness import GO_ON, Table, problems

import firedrake_vmpt as vmpt

SIZES = (16, 32, 64, 128)


def poisson(element, make_mesh, bounds):
    def make(n):
        problem = problems.poisson_control(mesh=make_mesh(n), element=element)
        problem.limits = {"bounds": bounds}
        return problem

    return make, vmpt.L2(1e-4), None if element[0] == "DG" else vmpt.H1(1e-6, l2=1e-4), SIZES


def cases():
    meshes = {"uniform": lambda n: UnitSquareMesh(n, n), "graded": problems.graded_square}
    for element in (("CG", 1), ("DG", 0)):
        for kind, make_mesh in meshes.items():
            for bounds in (None, (0, 0.5)):
                name = f"Poisson, {element[0]}{element[1]}, {kind}{', bounds' if bounds else ''}"
                yield name, *poisson(element, make_mesh, bounds)
    yield (
        "obstacle",
        lambda n: problems.obstacle(UnitSquareMesh(n, n)),
        vmpt.L2(100),
        vmpt.H1(),
        SIZES,
    )
    yield "heat", problems.heat_control, vmpt.L2(2e-3), vmpt.H1(2e-5, l2=2e-3), (8, 16, 32, 64)
    yield "Stokes-Brinkman", problems.brinkman, vmpt.L2(100), vmpt.H1(0.1, l2=100), (32,)


def evaluations_to(goal, result):
    reached = (r.objective_evaluations for r in result.history if r.objective <= goal)
    return next(reached, f"over {result.objective_evaluations}")


def main():
    table = Table(
        "Evaluations on the finest mesh",
        "problem",
        "default",
        "L2",
        "H1",
        "default's iterations on each mesh",
    )
    for name, make, *bases, sizes in cases():

        def solve(n, metric, make=make):
            problem = make(n)
            return problems.run(
                problem.rf, GO_ON | {"maxiter": 300}, metric=metric, **problem.limits
            )

        defaults = [solve(n, None) for n in sizes]
        results = [defaults[-1], *(solve(sizes[-1], vmpt.LBFGS(base)) for base in bases if base)]
        best, first = min(result.objective for result in results), results[0].history[0]
        counts = [
            evaluations_to(best + 1e-6 * (first.objective - best), result) for result in results
        ]
        iterations = ", ".join(str(result.iterations) for result in defaults)
        table.row(name, counts[0], *[*counts[1:], ""][:2], iterations)


if __name__ == "__main__":
    main()
