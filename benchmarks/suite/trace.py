"""Counts the solves of any method in the same way: one for each j, and one for each j'."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.exceptions import ConvergenceError

import firedrake_vmpt as vmpt

# A design is feasible if it exceeds no limit by more than this fraction.
FEASIBLE = 1e-3


class Enough(Exception):
    """Ends a run from within an evaluation."""


def flat(values):
    parts = values if isinstance(values, list | tuple) else [values]
    return np.concatenate([np.ravel(v.dat.data_ro if hasattr(v, "dat") else v) for v in parts])


class Trace:
    """The solves so far and the value at each evaluation of j, until ``goal`` or ``most``."""

    def __init__(self, goal=-np.inf, most=np.inf):
        self.goal, self.most = goal, most
        self.solves, self.rows, self.is_over = 0, [], False

    def note_value(self, value):
        if self.is_over:  # VMPT puts the tape in order on its way out.
            return
        self.solves += 1
        self.rows.append((self.solves, float(value)))
        self.is_over = value <= self.goal or self.solves >= self.most
        if self.is_over:
            raise Enough

    def note_derivative(self):
        self.solves += 1


class Arrays:
    """A problem on arrays, with the cached functional, the true derivative, and j over j₀.

    Attributes
    ----------
    volumes
        The volume that belongs to each entry, which is 1 for a number.
    """

    def __init__(self, problem):
        self.problem, self.trace = problem, Trace()
        self.rf = vmpt.CachedReducedFunctional(problem.rf)
        self.limits = [vmpt.CachedReducedFunctional(limit) for limit in problem.limits]
        self._values = [control.tape_value() for control in problem.rf.controls]
        self.start, self.first = flat(self._values), abs(float(problem.rf.functional))
        self.sizes = [len(flat(value)) for value in self._values]
        bounds = problem.bounds or [(-np.inf, np.inf)] * len(self.sizes)
        self.lower, self.upper = np.repeat(bounds, self.sizes, axis=0).T
        self.volumes = np.concatenate([_volumes(value) for value in self._values])
        self.is_tangled = tangling(problem)

    def controls(self, x):
        parts = np.split(np.array(x, float), np.cumsum(self.sizes)[:-1])
        return [
            Function(like.function_space(), val=part) if hasattr(like, "dat") else AdjFloat(part[0])
            for like, part in zip(self._values, parts, strict=True)
        ]

    def value(self, x):
        """Return j. Where the state's solver fails, return a value that any search rejects."""
        self._is_defined = True
        try:
            value = float(self.rf(self.controls(x))) / self.first
        except ConvergenceError:
            self._is_defined, value = False, 1e3
        self.limited = np.array([float(limit(self.controls(x))) for limit in self.limits])
        counts = np.all(self.limited <= 1 + FEASIBLE) and not self.is_tangled(x)
        self.trace.note_value(value if counts else np.inf)
        return value

    def derivative(self):
        """Return j' at the last point."""
        self.trace.note_derivative()
        return flat(self.rf.derivative()) / self.first if self._is_defined else 0 * self.start

    def both(self, x):
        return self.value(x), self.derivative()


def tangling(problem):
    """Return the test of whether a move turns a cell over, which leaves j without meaning."""
    if not problem.is_shape:
        return lambda x: False
    coordinates = problem.rf.controls[0].function_space().mesh().coordinates
    home, cells = coordinates.dat.data_ro.copy(), coordinates.cell_node_map().values

    def areas(x):
        corners = (home + x.reshape(home.shape))[cells]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    return lambda x: bool(np.any(areas(x) * areas(0 * x) <= 0))


def _volumes(value):
    if not hasattr(value, "dat"):
        return np.ones(1)
    space = value.function_space()
    return flat(assemble(inner(Function(space).assign(1), TestFunction(space)) * dx))
