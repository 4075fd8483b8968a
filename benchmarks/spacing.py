"""Points that must keep apart, with one constraint for each pair: VMPT beside SLSQP."""

import argparse
import time

import numpy as np
from harness import GO_ON, Table, problems

# isort: split
from layouts import Layout


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limits", action="store_true", help="one Limit for each pair")
    args = parser.parse_args()
    table = Table(
        f"{args.points} points",
        *("seed", "reason", "iterations", "evaluations", "derivatives", "j", "KKT residual"),
        *("active", "processor seconds", "SLSQP's evaluations", "its j"),
    )
    for seed in range(args.seeds):
        layout = Layout(args.points, seed)
        rf, constraints = layout.taped(args.limits)
        started = time.process_time()
        result = problems.run(rf, GO_ON, bounds=layout.bounds, constraints=constraints)
        seconds = time.process_time() - started
        x = np.array(result.control, float)
        peer = layout.by_slsqp()
        table.row(
            *(seed, result.reason.name, result.iterations, result.objective_evaluations),
            *(result.derivative_evaluations, f"{result.objective:.6f}", layout.kkt_residual(x)),
            *(np.sum(layout.slacks(x) < 1e-6), seconds, peer.nfev, f"{peer.fun:.6f}"),
        )


if __name__ == "__main__":
    main()
