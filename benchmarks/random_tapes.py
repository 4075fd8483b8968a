"""Random tapes against their untaped models. Prints each faulty seed, and a tally."""

import argparse
import gc
import sys
from collections import Counter
from pathlib import Path

from firedrake import ERROR, set_log_level
from firedrake.petsc import PETSc

# The generator has this script's name, so its folder must come first.
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from random_tapes import trial, trial_with_edits  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=-200, help="below 0: time loops")
parser.add_argument("count", type=int, nargs="?", default=700, help="the number of seeds")
parser.add_argument("--all", action="store_true", help="print the good seeds too")
parser.add_argument("--edits", action="store_true", help="runs with untaped steps, and verify")
arguments = parser.parse_args()
PETSc.Options()["options_left"] = False
gc.set_threshold(50_000)
set_log_level(ERROR)

tally, faults = Counter(), 0
for seed in range(arguments.first, arguments.first + arguments.count):
    outcome = trial_with_edits(seed) if arguments.edits else trial(seed)
    tally[outcome.outcome] += 1
    faults += outcome.faulty
    if outcome.faulty or arguments.all:
        PETSc.Sys.Print(f"{seed} {outcome}")
    # Otherwise every run's full collection would walk through all kernels so far.
    gc.collect()
    gc.freeze()
PETSc.Sys.Print(", ".join(f"{count} {name}" for name, count in tally.most_common()))
sys.exit(faults > 0)
