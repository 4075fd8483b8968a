"""What each tuned constant of the method is worth, when it is halved and when it is doubled.

A figure is the geometric mean of the evaluations of j until the run ends, over those with the
constant as it is. A star marks each problem that is then no longer solved and called converged.
"""

import argparse
import gc
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

import classic
import numpy as np
from harness import Table

# The generator needs the tests' random_fields, and not the benchmark of that name.
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import random_terms  # noqa: E402


def of_classic(name):
    outcome = classic.solve_with_vmpt(classic.PROBLEMS[name])
    return outcome.evaluations, outcome.solved and outcome.reason in ("CONVERGED", "NOISE")


def of_random(seed):
    trial = random_terms.trial(seed)
    return trial.result.objective_evaluations, not trial.faulty


def has_constraints(name):
    return any(classic.PROBLEMS[name].counts)


NUMBERS = [partial(of_classic, name) for name in list(classic.PROBLEMS)[::8]]
LIMITS = [partial(of_classic, name) for name in filter(has_constraints, classic.PROBLEMS)][::5]
# The first seeds without and with a Pointwise. The second kind are kept few, since they are slow.
FIELDS = [partial(of_random, seed) for seed in range(14) if not random_terms.draw(seed).limited]
POINTWISE = [partial(of_random, seed) for seed in (2, 4, 7, 21)]
CONSTANTS = {
    "NUMBER_RADIUS RESCALING MOST_PROBES MOST_ATTEMPTS TRAVELLED NEAR": NUMBERS,
    "VISIBLE PATIENCE DEVIATIONS NOISE_POINTS DEFAULT_RTOL": NUMBERS,
    "ALLOWANCE FIELD_RADIUS CONSTANT RISK LEAST_EFFORT": FIELDS,
    "ACCURATE ROUGH MOST_PIECES": FIELDS,
    "SAFETY LEAST_REDUCTION MOST_VIOLATION LEAST_SIZE": LIMITS,
    "STIFFNESS PENALTY_INCREASE REQUIRED_REDUCTION MOST_FAILED_INCREASES": POINTWISE,
    "PRIMAL_FRACTION LEAST_STEPS ONE_SCALE WOLFE": POINTWISE,
}


def owners(name):
    """Return the modules of the method that define or import a constant."""
    modules = (own for path, own in sys.modules.items() if path.startswith("firedrake_vmpt.method"))
    return [module for module in modules if name in vars(module)]


def outcomes(runs, name, value):
    """Return the geometric mean of the evaluations, and the number of failures."""
    with ExitStack() as stack:
        for module in owners(name):
            stack.enter_context(patch.object(module, name, value))
        evaluations, successes = np.array([run() for run in runs]).T
    gc.freeze()  # Every run starts with a full collection.
    return np.exp(np.log(evaluations).mean()), len(runs) - successes.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the constants to vary; by default all")
    wanted = parser.parse_args().names
    np.seterr(all="ignore")
    table = Table("Evaluations over the default's", "Constant", "Value", "Halved", "Doubled")
    for names, runs in CONSTANTS.items():
        usual = None
        for name in (name for name in names.split() if name in wanted or not wanted):
            value = getattr(owners(name)[0], name)
            usual = usual or outcomes(runs, name, value)
            # The table of differences needs four values, and no fraction can exceed 1.
            half = -(-value // 2) if isinstance(value, int) else value / 2
            twice = min(2 * value, 0.99) if value < 1 else 2 * value
            cells = []
            for other in (half, twice):
                evaluations, failures = outcomes(runs, name, other)
                cells.append(f"{evaluations / usual[0]:.2f}" + "*" * (failures - usual[1]))
            table.row(f"`{name}`", value, *cells)


if __name__ == "__main__":
    main()
