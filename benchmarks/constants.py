"""What each tuned constant of the metrics is worth, on families of the suite that are for tuning.

Each is switched off, halved and doubled. A figure is the geometric mean of the solves to 1e-4 of
the decrease, over those with the constant as it is. Under limits, the goal is within 1% of MMA's j.
"""

import argparse
import gc
from importlib import import_module
from unittest.mock import patch

import numpy as np
from harness import Table
from suite import methods
from suite.runs import MOST_SOLVES, Case, geometric_mean

# A few cheap problems for each group of constants.
FIELDS = [("poisson_source", 1), ("permeability", 2), ("plume_source", 4), ("bar_stiffness", 0)]
NUMBERS = [("reactor_constants", seed) for seed in range(4)]
DESIGNS = [("lightest_beam", 0), ("lightest_beam", 1)]
SHAPES = [("membrane_outline", 0), ("membrane_outline", 1)]
# The module, the name, the value that switches it off, and the problems on which it can act.
CONSTANTS = [
    ("metrics.adaptive", "ANTICIPATION", 1.0, FIELDS),
    ("metrics.adaptive", "TRANSFER", 0.0, FIELDS),
    ("metrics.default", "MOST_PAIRS", 10, FIELDS),
    ("method.quasi_newton", "MOST_ASYMMETRY", 0.0, FIELDS),
    ("metrics.adaptive", "LEAST_REMAINDER", 1e-12, FIELDS),
    ("metrics.adaptive", "LEAST_GRADIENT_TERM", 1.0, FIELDS),
    ("metrics.adaptive", "MOST_GROWTH", 1e12, NUMBERS),
    ("metrics.adaptive", "SOFTENING", 1.0, NUMBERS),
    ("method.line_search", "DEEPEST_CUT", 1e-12, NUMBERS),
    ("method.quasi_newton", "STRAIGHT", 0.0, NUMBERS),
    ("metrics.density", "ASYMPTOTE", 1e-3, DESIGNS),
    ("metrics.density", "LEAST_SLOPE", 1e-9, DESIGNS),
    ("metrics.shape", "FIRST_STRAIN", None, SHAPES),
]


def mean_solves(cases):
    solves = [case.solves(case.history(methods.default))[-1] for case in cases]
    gc.freeze()  # Every run starts with a full collection.
    return geometric_mean(np.minimum(solves, MOST_SOLVES))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the constants to vary; by default all")
    names = parser.parse_args().names
    table = Table("Solves over the default's", "Constant", "Value", "Off", "Halved", "Doubled")
    cases = {key: Case(*key) for key in FIELDS + NUMBERS + DESIGNS + SHAPES}
    usual = {}
    for path, name, off, keys in CONSTANTS:
        if names and name not in names:
            continue
        module = import_module(f"firedrake_vmpt.{path}")
        value = getattr(module, name)
        own = tuple(cases[key] for key in keys)
        usual[own] = usual.get(own) or mean_solves(own)
        cells = []
        for other in (off, type(value)(value / 2), 2 * value):
            with patch.object(module, name, other):
                cells.append("" if other is None else f"{mean_solves(own) / usual[own]:.2f}")
        table.row(f"`{name}`", value, *cells)


if __name__ == "__main__":
    main()
