"""Runs methods on one problem, and keeps the peers' histories on disk."""

import contextlib
import os
from functools import cached_property
from hashlib import sha256
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from . import methods
from .families import KIND_OF, make
from .trace import Arrays, Enough, Trace

# A run that has not reached a goal after this many solves is charged this many.
MOST_SOLVES = 400
# The fractions of the whole decrease of j that may be left. Under limits, the gap to MMA's best j.
GAPS, GAP_TO_MMA = (1e-2, 1e-4), 1e-2


def _folder():
    """Return a folder that changes with the problems, so that no stale history is read."""
    names = ("draws", "uniform", "graded", "limited")
    source = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in names)
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    return cache / "firedrake_vmpt" / f"suite-{sha256(source).hexdigest()[:10]}"


class Case:
    """One seed of one family. The problem is taped only if something has to run."""

    def __init__(self, family, seed):
        self.family, self.seed, self.kind = family, seed, KIND_OF[family]

    @cached_property
    def arrays(self):
        return Arrays(make(self.family, self.seed))

    @cached_property
    def goals(self):
        """The values of j/j₀ that count as there."""
        if self.kind == "limited":
            return [(1 + GAP_TO_MMA) * self.stored(methods.mma, -np.inf)[:, 1].min()]
        values = self.stored(methods.reference, -np.inf, 2 * MOST_SOLVES)[:, 1]
        return [values.min() + gap * (values[0] - values.min()) for gap in GAPS]

    def history(self, method, goal=None, most=MOST_SOLVES):
        """Return the solves so far and the value, for each evaluation of j."""
        trace = Trace(self.goals[-1] if goal is None else goal, most)
        self.arrays.trace = trace
        with contextlib.suppress(Enough, PETSc.Error):
            method(self.arrays)
        return np.array(trace.rows)

    def stored(self, method, goal=None, most=MOST_SOLVES):
        path = _folder() / f"{self.family}-{self.seed}-{method.__name__}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, self.history(method, goal, most))
        return np.load(path)

    def solves(self, history):
        """Return the solves until each goal, with infinity for one that was not reached."""
        return [history[history[:, 1] <= goal, 0].min(initial=np.inf) for goal in self.goals]


def geometric_mean(rows):
    return np.exp(np.mean(np.log(rows), axis=0))
