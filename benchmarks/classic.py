"""VMPT, SLSQP and L-BFGS-B on the classic small problems, with their default tolerances.

All three have exact derivatives and 1000 iterations. A star marks a problem that is not solved.
"""

import argparse
import gc
import signal
import sys
from dataclasses import dataclass

import numpy as np
from harness import GO_ON, Table, problems
from pyadjoint import AdjFloat, Control, ReducedFunctional
from scipy.optimize import nnls

import firedrake_vmpt as vmpt

# isort: split
from classic_problems import PROBLEMS

FEASIBLE = 1e-5


class Overdue(BaseException):
    """Not an Exception, so that no solver takes it for a failed evaluation."""


@dataclass
class Outcome:
    reason: str
    evaluations: int = 0
    solved: bool = False
    fault: str = ""
    objective: float = np.nan

    def __str__(self):
        return f"{self.evaluations or ''}{'' if self.solved else '*'}"


def is_solved(problem, x):
    """One rule for all solvers: x is feasible, and j is at one of the known minima."""
    j = problem.values(x)[0]
    first = problem.values(np.clip(problem.start, problem.lower, problem.upper))[0]
    margin = lambda known: 1e-4 * abs(known) + 1e-6 * min(1, abs(first - known))
    reached = j <= problem.least + margin(problem.least)
    reached |= any(abs(j - known) <= margin(known) for known in problem.other_minima)
    return bool(reached and problem.violation(x) <= FEASIBLE)


def is_stationary(problem, x):
    """Whether the active constraints balance j', for changes of each variable by its own size."""
    if not problem.violation(x) <= FEASIBLE:
        return False
    sizes, equalities = np.maximum(abs(x), 1), problem.counts[0]
    values, slopes = problem.values(x), problem.derivatives(x) * sizes
    rows = np.vstack([slopes[1:], -slopes[1 : 1 + equalities], np.diag(sizes), -np.diag(sizes)])
    gaps = np.concatenate([values[1:], np.zeros(equalities), x - problem.lower, problem.upper - x])
    gaps[:equalities] = 0
    active = rows[gaps <= FEASIBLE * abs(rows).sum(axis=1)]
    residual = nnls(active.T, slopes[0])[1] if len(active) else np.linalg.norm(slopes[0])
    return residual <= 1e-3 * abs(values[0]) + 1e-6


def record(problem, roundings=0):
    """``roundings`` changes the last digits of j and of its derivative, by a factor and back."""
    numbers = [AdjFloat(value) for value in problem.start]
    with problems.taping():
        controls = [Control(number) for number in numbers]
        j, zero, positive = problem.formulas(*numbers)
        if roundings:
            j = (
                j
                * (1 + roundings / 7)
                / (1 + roundings / 7)
                * (1 + roundings * sys.float_info.epsilon)
            )
    limits = [vmpt.Limit(ReducedFunctional(c, controls), 0) for c in zero]
    limits += [vmpt.Limit(ReducedFunctional(c, controls), at_least=0) for c in positive]
    keywords = {"constraints": limits} if limits else {}
    sides = (problem.lower, problem.upper)
    if np.isfinite(sides).any():
        keywords["bounds"] = [[float(b) if np.isfinite(b) else None for b in s] for s in sides]
    return ReducedFunctional(j, controls), keywords


def run_vmpt(problem, seconds, roundings=0):
    def give_up(*_):
        raise Overdue

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        return solve_with_vmpt(problem, roundings)
    except Overdue:
        return Outcome(f"over {seconds} s", fault="overdue")
    except Exception as error:
        return Outcome(" ".join(repr(error).split())[:80], fault="crash")
    finally:
        signal.alarm(0)


def solve_with_vmpt(problem, roundings=0):
    rf, keywords = record(problem, roundings)
    result = problems.run(rf, GO_ON, **keywords)
    x = np.array([float(number) for number in result.control])
    solved = is_solved(problem, x)
    # At a known minimum, j' can be large within j's margin, and multipliers need not exist.
    false = result.converged and not solved and not is_stationary(problem, x)
    fault = "false success" if false else ""
    j = problem.values(x)[0]
    return Outcome(result.reason.name, result.objective_evaluations, solved, fault, j)


def run_peer(problem, method):
    if method == "L-BFGS-B" and any(problem.counts):
        return None
    result = problem.solve_with_scipy(method)
    return Outcome(result.message, result.nfev, is_solved(problem, result.x))


def summarise(outcomes):
    print()
    for solver in ("VMPT", "SLSQP", "L-BFGS-B"):
        runs = [row[solver] for row in outcomes.values() if row[solver]]
        print(f"{solver} solves {sum(run.solved for run in runs)} of {len(runs)}.")
    ratios, by_a_peer = [], 0
    for own, *peers in map(dict.values, outcomes.values()):
        counts = [peer.evaluations for peer in peers if peer and peer.solved]
        by_a_peer += bool(counts)
        if own.solved and counts:
            ratios.append(own.evaluations / min(counts))
    print(f"One peer or the other solves {by_a_peer}.")
    if ratios:
        print(
            f"On the {len(ratios)} that VMPT solves too, it takes a median of "
            f"{np.median(ratios):.2f} times the better peer's evaluations."
        )
    for fault in ("false success", "crash", "overdue"):
        names = [name for name, row in outcomes.items() if row["VMPT"].fault == fault]
        print(f"{fault.capitalize()}: {len(names)}", *names)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    parser.add_argument("--seconds", type=int, default=30, help="VMPT's time for each problem")
    parser.add_argument("--roundings", type=int, default=0, help="perturb VMPT's j by so many")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PROBLEMS]:
        parser.error(f"unknown: {' '.join(unknown)}. The problems are: {' '.join(PROBLEMS)}")
    np.seterr(all="ignore")
    gc.freeze()  # Every run starts with a full collection.
    columns = ("Problem", "VMPT", "SLSQP", "L-BFGS-B", "VMPT's reason", "j", "Least j", "Fault")
    table, outcomes = Table("Evaluations of j", *columns), {}
    for name in arguments.names or PROBLEMS:
        problem = PROBLEMS[name]
        own = run_vmpt(problem, arguments.seconds, arguments.roundings)
        peers = {method: run_peer(problem, method) for method in ("SLSQP", "L-BFGS-B")}
        outcomes[name] = {"VMPT": own, **peers}
        counts = [outcome or "" for outcome in outcomes[name].values()]
        values = (f"{value:.6g}" for value in (own.objective, problem.least))
        table.row(name, *counts, own.reason, *values, own.fault)
    summarise(outcomes)
    sys.exit(any(row["VMPT"].fault for row in outcomes.values()))


if __name__ == "__main__":
    main()
