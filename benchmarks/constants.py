"""What each tuned constant of the metrics is worth, on families of the suite that are for tuning.

Each is switched off, halved and doubled. A figure is the geometric mean of the solves to 1e-4 of
the decrease, over those with the constant as it is. Under limits, the goal is within 1% of MMA's j.
"""

import argparse
import gc
import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
from harness import Table
from suite import methods
from suite.families import KIND_OF, TUNING
from suite.runs import MOST_SOLVES, Case, geometric_mean

import firedrake_vmpt as vmpt

NUMBERS = [("reactor_constants", seed) for seed in range(6)]
SHAPES = [("membrane_outline", seed) for seed in range(6)]
DESIGNS = [(name, seed) for name in TUNING if KIND_OF[name] == "limited" for seed in range(6)]
# These seeds have no, weak and strong regularisation, and one has bounds.
ALL = [(name, seed) for name in TUNING for seed in (2, 3, 4)]
FIELDS = [key for key in ALL if key not in NUMBERS + SHAPES + DESIGNS]
COEFFICIENTS = [(name, seed) for name in ("permeability", "bar_stiffness") for seed in range(6)]
# The value that switches each off, and the problems on which it can act.
CONSTANTS = {
    "ANTICIPATION": (1.0, FIELDS),
    "MOST_ASYMMETRY": (0.0, FIELDS),
    "MOST_PAIRS": (10, FIELDS),
    "ACCURACY": (1e-6, FIELDS),
    "LEAST_REMAINDER": (1e-12, FIELDS),
    "LEAST_GRADIENT_TERM": (1.0, FIELDS),
    "MARGIN": (0.0, FIELDS),
    "MOST_GROWTH": (1e12, NUMBERS),
    "MOST_CHANGE": (1e6, NUMBERS),
    "SHIFT_FACTOR": (None, COEFFICIENTS),
    "ASYMPTOTE": (1e-3, DESIGNS),
    "LEAST_SLOPE": (1e-9, DESIGNS),
    "MOST_STEPS": (1, DESIGNS),
    "WIDENING": (1.0, DESIGNS),
    "NARROWING": (1.0, DESIGNS),
    "PROGRESS": (1 - 1e-3, DESIGNS),
    "MOVE_LIMIT": (1.0, DESIGNS),
    "LONG_STRAIN": (None, SHAPES),
}


def owners(name):
    """Return the modules of the metrics that define or import a constant."""
    prefixes = ("metrics", "method.quasi_newton", "method.line_search")
    prefixes += ("method.asymptotes", "method.sqp")
    prefixes = tuple(f"firedrake_vmpt.{prefix}" for prefix in prefixes)
    modules = [module for path, module in sys.modules.items() if path.startswith(prefixes)]
    return [module for module in modules if name in vars(module)]


def mean_solves(cases, name, value):
    method = methods.default
    if name == "ACCURACY":
        method = partial(method, subproblem_rtol=value)
    if name == "SHIFT_FACTOR":
        method = partial(method, metric=vmpt.Newton())
    with ExitStack() as stack:
        for module in owners(name):
            stack.enter_context(patch.object(module, name, value))
        histories = [case.history(method) for case in cases]
    gc.freeze()  # Every run starts with a full collection.
    solves = [case.solves(history)[-1] for case, history in zip(cases, histories, strict=True)]
    return geometric_mean(np.minimum(solves, MOST_SOLVES))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the constants to vary; by default all")
    names = parser.parse_args().names or CONSTANTS
    table = Table("Solves over the default's", "Constant", "Value", "Off", "Halved", "Doubled")
    cases = {}
    usual = {}
    for name in names:
        off, keys = CONSTANTS[name]
        value = getattr(owners(name)[0], name)
        own = tuple(cases.setdefault(key, Case(*key)) for key in keys)
        if own not in usual:
            for case in own:
                case.goals  # noqa: B018  A shape's goal comes from VMPT, with no constant changed.
            usual[own] = mean_solves(own, name, value)
        cells = []
        for other in (off, type(value)(value / 2), 2 * value):
            is_valid = other is not None and (name != "PROGRESS" or other < 1)
            ratio = mean_solves(own, name, other) / usual[own] if is_valid else None
            cells.append("" if ratio is None else f"{ratio:.2f}")
        table.row(f"`{name}`", value, *cells)


if __name__ == "__main__":
    main()
