"""Random problems against Clarabel, or dense algebra. Prints each bad seed, and a tally."""

import argparse
import gc
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc

# The generator has this script's name, so its folder must come first.
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import random_fields  # noqa: E402
import random_terms  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
parser.add_argument("count", type=int, nargs="?", default=1000, help="the number of seeds")
parser.add_argument("--all", action="store_true", help="print the good seeds too")
parser.add_argument("--terms", action="store_true", help="add terms, and concave problems")
parser.add_argument("--units", action="store_true", help="compare iterations with clean units")
parser.add_argument("--seconds", type=float, default=30, help="max_time for each run")
arguments = parser.parse_args()
PETSc.Options()["options_left"] = False
gc.set_threshold(50_000)

trial = (random_terms if arguments.terms else random_fields).trial
tally, changes = Counter(), []
for seed in range(arguments.first, arguments.first + arguments.count):
    if arguments.units:
        clean, outcome = random_fields.in_both_units(seed, max_time=arguments.seconds)
        note = f" | in clean units {clean.outcome}: {clean.details}"
        compared = not (clean.faulty or outcome.faulty)
        if compared:
            before, after = clean.result.iterations, outcome.result.iterations
            changes.append(abs(after - before) / max(before, 1))
        odd = not compared or changes[-1] > 0.2
    else:
        outcome, note, odd = trial(seed, max_time=arguments.seconds), "", False
    tally[outcome.outcome] += 1
    if outcome.faulty or odd or arguments.all:
        PETSc.Sys.Print(f"{seed} {outcome}{note}")
    # Otherwise every run's full collection would walk through all kernels so far.
    gc.collect()
    gc.freeze()
PETSc.Sys.Print(", ".join(f"{count} {name}" for name, count in tally.most_common()))
if changes:
    PETSc.Sys.Print(
        f"On {len(changes)} seeds solved in both units, the iterations change by a median of "
        f"{np.median(changes):.0%}, and by more than 20% on {sum(c > 0.2 for c in changes)}."
    )
sys.exit(bool(tally["false_success"] or tally["crash"] or tally["solved"] < 0.99 * tally.total()))
