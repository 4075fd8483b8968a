"""What a run reports: one record for each iterate, and the result."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake.exceptions
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .core.reason import Reason
from .linalg.layout import Array
from .monitors.plot import plot_history
from .tape.controls import one_or_list
from .tape.model import Evaluation
from .tape.report import TapeReport


@dataclass(frozen=True)
class Record:
    """The figures of one iterate.

    Attributes
    ----------
    index
        The number of steps taken. The start has index 0.
    objective, stationarity
        j, and ‖v‖/min(λ, 1) for the subproblem's solution v at this iterate.
    step_norm, step_length
        The norm of the step that led here, and its α.
    scaling
        λ at this iterate.
    free_nodes
        The number of degrees of freedom that are not on a bound.
    subproblem_steps
        The linear systems that the subproblem took.
    objective_evaluations, seconds
        Both since the start.
    violations, multipliers
        One for each nonlinear constraint.
    stage
        The stage of a continuation.
    """

    index: int
    objective: float
    stationarity: float
    step_norm: float
    step_length: float
    scaling: float
    free_nodes: int
    subproblem_steps: int
    objective_evaluations: int
    seconds: float
    violations: tuple[float, ...] = ()
    multipliers: tuple[float, ...] = ()
    stage: int = 0


class Iteration(NDArrayOperatorsMixin):
    """What a callback gets: the attributes of a `Record`, the control and the taped values.

    In serial it also acts as the array of all degrees of freedom, as SciPy's callbacks expect.
    """

    def __init__(self, record: Record, evaluation: Evaluation) -> None:
        self.__dict__.update(vars(record))
        self._record, self._evaluation = record, evaluation
        self._x, self._objective = evaluation.x, evaluation.model
        self._control: Any = None

    @property
    def control(self) -> Any:
        """A copy of the control, or a list of copies if there are several."""
        if self._control is None:
            self._control = one_or_list(self._objective.space.unpack(self._x))
        return self._control

    def value(self, quantity: Any) -> Any:
        """Return a copy of a taped ``Function`` or number at this iterate.

        In an expression or a form, each taped function is replaced by that copy.
        """
        return self._evaluation.read(quantity)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if not self._objective.space.layout.serial:
            raise TypeError("Under MPI, the control is not gathered. Use iteration.control.")
        return np.array(self._x, dtype=dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        arrays = (np.asarray(item) if isinstance(item, Iteration) else item for item in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"An iteration has no attribute {name!r}.")
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __len__(self) -> int:
        return self._objective.space.layout.global_size

    def __repr__(self) -> str:
        return repr(self._record)


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a run, at its last accepted iterate.

    Attributes
    ----------
    control
        The control, or a list if there are several.
    objective
        j, times the size of any ``scale``. After ``maximize`` it is not negated.
    multipliers
        For each constraint in order: None, a number, or an array if it has several parts. They
        make j' + Σ μ c' vanish at the free nodes, so μ ≥ 0 at an upper limit and μ ≤ 0 at a lower
        one. After ``maximize`` they belong to -j.
    violations
        In the same layout, by how much each constraint is missed.
    history
        One `Record` for each iterate, the start included.
    timings
        Seconds for the "objective", "derivative" and "hessian" evaluations, for the self-"check",
        for the rest of the "subproblem", for "callbacks" and checkpoints, for all "other" work,
        and in "total".
    metric
        The metric that was used, as it can be passed again.
    tape
        Which blocks were cached and why the others were not, and what the self-check found.
    diagnosis
        After a failed line search, what differences of j showed.
    stages
        After a continuation, the last record of each stage.
    """

    control: Any
    reason: Reason
    iterations: int
    objective: float
    stationarity: float
    objective_evaluations: int
    derivative_evaluations: int
    hessian_evaluations: int
    multipliers: list[Any]
    violations: list[Any]
    history: list[Record]
    timings: dict[str, float]
    metric: Any
    tape: TapeReport
    diagnosis: str
    _read: Callable[[Any], Any]
    _comm: Any
    stages: list[Record] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return self.reason.converged

    def value(self, quantity: Any) -> Any:
        """Return a copy of a taped ``Function`` or number at the result."""
        return self._read(quantity)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Plot j and the stationarity, and save that if ``path`` is given.

        Call it on all ranks. It returns the Matplotlib figure.
        """
        return plot_history(self.history, path, self._comm)

    def __repr__(self) -> str:
        spent = ", ".join(f"{k} {v:.2f}" for k, v in self.timings.items() if v and k != "total")
        hessians = f", {self.hessian_evaluations} Hessian actions" * bool(self.hessian_evaluations)
        lines = [
            f"VMPT {'converged' if self.converged else 'stopped'} after {self.iterations} "
            f"iterations. {self.reason.message} {self.diagnosis}".rstrip(),
            f"  j = {self.objective:.10g}, stationarity = {self.stationarity:.3g}",
            f"  {self.objective_evaluations} evaluations of j, {self.derivative_evaluations} "
            f"derivatives{hessians}",
            f"  {self.timings['total']:.2f} s: {spent}",
        ]
        with np.printoptions(precision=6):
            lines += [
                f"  constraint {index}: multiplier {np.array2string(np.array(multiplier))}, "
                f"violation {np.max(self.violations[index]):.2g}"
                for index, multiplier in enumerate(self.multipliers)
                if multiplier is not None
            ]
        return "\n".join([*lines, *(f"  {t}" for t in (*self.tape.warnings, *self.tape.notes))])


class ConvergenceError(firedrake.exceptions.ConvergenceError):
    """A run ended without converging. ``result`` holds its last accepted iterate."""

    def __init__(self, result: Result) -> None:
        super().__init__(
            f"VMPT stopped after {result.iterations} iterations at j = {result.objective:.10g}. "
            f"{result.reason.message} {result.diagnosis}".rstrip()
            + " The last iterate is in this error's .result.control."
        )
        self.result = result


class InterruptedRun(ConvergenceError, KeyboardInterrupt):  # noqa: N818
    """Ctrl-C ended a run."""


def raise_unless_converged(result: Result, cause: BaseException | None = None) -> None:
    if result.reason is Reason.INTERRUPTED:
        raise InterruptedRun(result)
    if not result.converged and result.reason is not Reason.CALLBACK:
        raise ConvergenceError(result) from cause
