"""Time and memory of a cold-started obstacle problem, up to a million unknowns.

Each size runs in a process of its own. Its memory is the rise of the peak during ``minimize``.
Making the mesh leaves some free heap resident, which the run then fills without any rise. So that
heap is handed back first. The table also gives its size, and the ratio with it left uncounted.
"""

import argparse
import ctypes
import json
import subprocess
import sys

import numpy as np
from firedrake import UnitCubeMesh, UnitSquareMesh
from harness import Table, megabytes, problems, timed

import firedrake_vmpt as vmpt

SIDES = {2: (99, 315, 999), 3: (21, 45, 99)}


def solve(dimension, side):
    mesh = UnitSquareMesh(side, side) if dimension == 2 else UnitCubeMesh(side, side, side)
    problem = problems.obstacle(mesh)
    untrimmed = megabytes("VmRSS")
    ctypes.CDLL(None).malloc_trim(0)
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
        untrimmed - before,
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
        *(
            "MB",
            "MB of free heap",
            "time ratio",
            "subproblem ratio",
            "memory ratio",
            "without the free heap",
        ),
    )
    for dimension, sides in SIDES.items():
        last = None
        for side in sides:
            command = [sys.executable, __file__, "--one", str(dimension), str(side)]
            row = json.loads(subprocess.check_output(command).splitlines()[-1])
            costs = np.array([*row[3:6], row[5] - row[6]])
            ratios = [""] * len(costs) if last is None else costs / last
            table.row(dimension, *row[:5], *map(round, row[5:]), *ratios)
            last = costs


if __name__ == "__main__":
    main()
