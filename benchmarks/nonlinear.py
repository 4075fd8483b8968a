"""The two demos with a nonlinear constraint, beside MMA on the same meshes and stages.

MMA has a move limit of 0.2 for the beam and 0.1 for the bracket. It ends a stage by the usual
test, once no density changes by more than 0.01, or else after ``--cap`` iterations.
"""

import argparse

import numpy as np
from firedrake import Constant, Function, conditional
from harness import Table, problems, timed
from other_optimisers import mma_iterates, value_and_gradient
from pyadjoint import compute_derivative

import firedrake_vmpt as vmpt

import l_bracket
import mbb

CASES = {"MBB beam": (mbb, 0.2), "L-bracket": (l_bracket, 0.1)}


def mma_stage(problem, move, cap, scale):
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

    for _, change in mma_iterates(evaluate, whole[free], (0, 1), move):
        if change <= 0.01 or len(rows) == cap:
            return rf.controls[0].tape_value(), rows


def mma_continuation(demo, mesh, stages, start, move, cap):
    solves, scale = 0, None
    for stage in stages:
        with problems.taping():
            problem = demo.build(mesh, start, **stage.parameters)
        scale = scale or 10 / float(problem.reduced_functional.functional)
        start, rows = mma_stage(problem, move, cap, scale)
        solves += len(rows)
    feasible = [row for row in rows if row[1] <= 1e-4]
    return solves, *(min(feasible) if feasible else rows[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=int, default=150, help="MMA's iterations for each stage")
    args = parser.parse_args()
    table = Table(
        "Nonlinear constraints",
        "problem",
        "optimiser",
        "state solves",
        "seconds",
        "j",
        "relative excess",
    )
    for name, (demo, move) in CASES.items():
        (mesh, stages), start = demo.set_up(quick=False), demo.START
        options = demo.OPTIONS | {"disp": False}
        result, seconds = timed(
            vmpt.continuation, demo.build, mesh, stages, start=start, options=options
        )
        excess = result.violations[0] / demo.LIMIT
        table.row(
            name,
            "VMPT",
            result.objective_evaluations,
            seconds,
            f"{result.objective:.5g}",
            f"{excess:.0e}",
        )
        (solves, value, excess), seconds = timed(
            mma_continuation, demo, mesh, stages, start, move, args.cap
        )
        table.row(name, "MMA", solves, seconds, f"{value:.5g}", f"{np.maximum(excess, 0):.0e}")


if __name__ == "__main__":
    main()
