"""The two demos with a nonlinear constraint, beside MMA on the same meshes and stages.

MMA has a move limit of 0.2 for the beam. On the bracket it loses the design even with
0.1 or 0.05, so there it has 0.03 and first asymptotes at 0.05. It ends a stage by the usual test,
once no density changes by more than 0.01, or else after ``--cap`` iterations.
"""

import argparse
import time

import numpy as np
from firedrake import Constant, Function, conditional
from harness import Table, problems
from other_optimisers import mma_iterates, value_and_gradient
from pyadjoint import compute_derivative

import firedrake_vmpt as vmpt

from _set_up import set_up

CASES = {"MBB beam": ("mbb", (0.2, 0.5)), "L-bracket": ("l_bracket", (0.03, 0.05))}
FEASIBLE = 1e-4


def mma_stage(problem, caution, cap, scale):
    """Return the last point, and j and the relative excess of each evaluation."""
    rf, (limit, *fixed) = (
        vmpt.CachedReducedFunctional(problem.reduced_functional),
        problem.constraints,
    )
    constraint, rows = limit.functional.functional, []
    whole, space = rf.controls[0].tape_value().dat.data_ro.copy(), rf.controls[0].function_space()
    is_void = Function(space).interpolate(
        conditional(fixed[0].where, 1, 0) if fixed else Constant(0)
    )
    free = is_void.dat.data_ro == 0
    whole[~free] = 0

    def evaluate(x):
        whole[free] = x
        value, gradient = value_and_gradient(rf, whole)
        excess = constraint.block_variable.saved_output / limit.at_most - 1
        row = compute_derivative(constraint, rf.controls[0], rf.tape).dat.data_ro / limit.at_most
        rows.append((value, excess))
        return scale * value, scale * gradient[free], 10 * excess, 10 * row[free]

    for _, change in mma_iterates(evaluate, whole[free], (0, 1), *caution):
        if change <= 0.01 or len(rows) == cap:
            return rf.controls[0].tape_value(), rows


def mma_continuation(demo, caution, cap):
    """Return the solves so far, j and the relative excess, for each iterate of the last stage."""
    solves, scale, start, rows = 0, None, demo.START, []
    for stage in demo.stages:
        solves += len(rows)
        with problems.taping():
            problem = demo.build(demo.mesh, start, **stage.parameters)
        scale = scale or 10 / float(problem.reduced_functional.functional)
        start, rows = mma_stage(problem, caution, cap, scale)
    return [(solves + number, *row) for number, row in enumerate(rows, 1)]


def vmpt_continuation(demo):
    options = demo.OPTIONS | {"disp": False}
    result = vmpt.continuation(
        demo.build, demo.mesh, demo.stages, start=demo.START, options=options
    )
    return [
        (record.objective_evaluations, record.objective, record.violations[0] / demo.LIMIT)
        for record in result.history
        if record.stage == len(demo.stages) - 1
    ]


def timed(task, *arguments):
    started = time.process_time()
    return task(*arguments), time.process_time() - started


def best(rows):
    return min((value for _, value, excess in rows if excess <= FEASIBLE), default=np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=int, default=500, help="MMA's iterations for each stage")
    args = parser.parse_args()
    table = Table(
        "Nonlinear constraints",
        *("problem", "optimiser", "state solves", "processor seconds", "best feasible j"),
        "solves until within 1% of MMA's j",
    )
    for name, (script, caution) in CASES.items():
        mma_continuation(set_up(script, "--quick"), caution, 1)  # Compile the kernels.
        demo = set_up(script)
        runs = {
            "VMPT": timed(vmpt_continuation, demo),
            "MMA": timed(mma_continuation, demo, caution, args.cap),
        }
        goal = 1.01 * best(runs["MMA"][0])
        for label, (rows, seconds) in runs.items():
            near = (solves for solves, j, excess in rows if j <= goal and excess <= FEASIBLE)
            table.row(name, label, rows[-1][0], seconds, f"{best(rows):.5g}", next(near, "never"))


if __name__ == "__main__":
    main()
