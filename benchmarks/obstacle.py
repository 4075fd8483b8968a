"""Time and memory of a cold-started obstacle problem, up to a million unknowns.

Each size runs in a process of its own. Its memory is the rise of the peak during ``minimize``.
"""

import argparse
import json
import subprocess
import sys

from firedrake import UnitCubeMesh, UnitSquareMesh
from harness import Table, megabytes, problems, timed

import firedrake_vmpt as vmpt

SIDES = {2: (99, 315, 999), 3: (21, 45, 99)}


def solve(dimension, side):
    mesh = UnitSquareMesh(side, side) if dimension == 2 else UnitCubeMesh(side, side, side)
    problem = problems.obstacle(mesh)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # Resets the peak.
    before = megabytes("VmRSS")
    keywords = {"metric": vmpt.H1(), **problem.limits}
    result, seconds = timed(
        problems.run, problem.rf, {"lambda_initial": 1, "lambda_max": 1}, **keywords
    )
    steps = sum(record.subproblem_steps for record in result.history)
    size = problem.u.function_space().dim()
    return (
        size,
        result.iterations,
        steps,
        seconds,
        result.timings["subproblem"],
        megabytes("VmHWM") - before,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", type=int, nargs=2, metavar=("DIMENSION", "SIDE"))
    args = parser.parse_args()
    if args.one:
        solve(args.one[0], 4)  # Compile the kernels.
        print(json.dumps(solve(*args.one)))
        return
    table = Table(
        "Obstacle problem",
        *("dimension", "unknowns", "iterations", "linear systems", "seconds", "in the subproblem"),
        *("MB", "time ratio", "memory ratio"),
    )
    for dimension, sides in SIDES.items():
        last = None
        for side in sides:
            command = [sys.executable, __file__, "--one", str(dimension), str(side)]
            row = json.loads(subprocess.check_output(command).splitlines()[-1])
            ratios = (row[3] / last[3], row[5] / last[5]) if last else ("", "")
            table.row(dimension, *row[:5], round(row[5]), *ratios)
            last = row


if __name__ == "__main__":
    main()
