"""Iterations on the cantilever against the mesh, beside Tables 1 and 3 of the paper."""

import argparse

from harness import Table, problems

import firedrake_vmpt as vmpt

PAPER = {
    "L2": {16: 323, 32: 5015, 64: 18200, 128: 57630, 256: 172621},
    "H1": {16: 111, 32: 407, 64: 320, 128: 275, 256: 269},
    "LBFGS(H1)": {32: 85, 64: 88, 128: 86},
}
TOLERANCE = 1e-5


def papers_count(beam, metric):
    """Return the first iteration with √(γε)‖∇v‖ ≤ tol, and j there."""
    stiffness = problems.assemble(
        0.02 * problems.inner(*map(problems.grad, arguments(beam.phi))) * problems.dx
    ).petscmat
    last = beam.phi.copy(deepcopy=True)

    def papers_test(iteration):
        last.assign((iteration.control - last) / iteration.step_length)
        with last.dat.vec_ro as v:
            size = (stiffness * v).dot(v) ** 0.5
        last.assign(iteration.control)
        if size <= TOLERANCE:
            raise StopIteration

    options = {"maxiter": 10**6}
    result = problems.run(
        beam.rf, options, metric=metric, tol=0, callback=papers_test, **beam.limits
    )
    return result.iterations - (result.reason is vmpt.Reason.CALLBACK), result.objective


def arguments(function):
    space = function.function_space()
    return problems.TrialFunction(space), problems.TestFunction(space)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[16, 32, 64, 128], help="1/h")
    parser.add_argument("--finest-l2", type=int, default=32, help="L2 stops at this 1/h")
    args = parser.parse_args()
    table = Table(
        "With the paper's stopping test; for the default, evaluations of j with its own",
        *("metric", "1/h", "ours", "paper", "j", "j - reference"),
    )
    metrics = {"L2": vmpt.L2(), "H1": vmpt.H1(0.02), "LBFGS(H1)": vmpt.LBFGS(vmpt.H1(0.02))}
    for name in (*metrics, "default"):
        for n in (n for n in args.sizes if name != "L2" or n <= args.finest_l2):
            beam = problems.cantilever(n)
            if name == "default":
                result = problems.run(beam.rf, **beam.limits)
                count, value = result.objective_evaluations, result.objective
            else:
                count, value = papers_count(beam, metrics[name])
            error = value - problems.CANTILEVER_OPTIMA.get(n, float("nan"))
            table.row(
                name, n, count, PAPER.get(name, {}).get(n, ""), f"{value:.6f}", f"{error:.0e}"
            )


if __name__ == "__main__":
    main()
