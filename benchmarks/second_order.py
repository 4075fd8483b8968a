"""Four metrics on the cantilever with γ = 0.002, on a uniform mesh that resolves ε."""

import argparse

from harness import GO_ON, Table, problems, timed
from thin_interface import GAMMA, METRICS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32, help="1/h; ε is 1.28 h")
    args = parser.parse_args()
    eps = 1.28 / args.n
    table = Table(
        f"1/h = {args.n}, ε = {eps}, tol = 1e-4", "metric", "iterations", "seconds", "j", "end"
    )
    for name, wrap in METRICS.items():
        for n, maxiter in ((4, 2), (args.n, 20_000)):  # The first run compiles the kernels.
            beam = problems.cantilever(n, gamma=GAMMA, eps=eps)
            keywords = {"metric": wrap(beam.base), "tol": 1e-4, **beam.limits}
            options = GO_ON | {"maxiter": maxiter}
            result, seconds = timed(problems.run, beam.rf, options, **keywords)
        table.row(name, result.iterations, seconds, f"{result.objective:.4f}", result.reason.name)


if __name__ == "__main__":
    main()
