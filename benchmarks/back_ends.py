"""The two subproblem solvers on the cantilever."""

import argparse
import time

from harness import GO_ON, Table, problems

import firedrake_vmpt as vmpt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32, help="1/h")
    args = parser.parse_args()
    table = Table(f"1/h = {args.n}", "phases", "solver", "iterations", "j", "processor seconds")
    for means in (None, [0.3, 0.2, 0.5]):
        small = problems.cantilever(4, means)  # This compiles the kernels.
        problems.run(small.rf, GO_ON | {"maxiter": 2}, metric=small.base, **small.limits)
        for name in ("pdas", "tao"):
            beam = problems.cantilever(args.n, means)
            keywords = {"metric": vmpt.LBFGS(beam.base), "tol": 1e-5, **beam.limits}
            started = time.process_time()
            result = problems.run(beam.rf, {"subproblem": name}, **keywords)
            figures = (result.iterations, f"{result.objective:.6f}", time.process_time() - started)
            table.row(3 if means else 2, name, *figures)


if __name__ == "__main__":
    main()
