"""What a run reports."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import firedrake.exceptions
import numpy as np
from mpi4py import MPI

from ..io.plot import plot_history
from ..io.records import Record
from ..linalg.layout import Array
from ..method.reason import Reason
from ..metrics.base import Choice
from ..tape.controls import Controls
from ..tape.report import TapeReport
from ..tape.snapshot import Quantity, TapeValues

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        After a failed line search, what differences of j showed, or why j was not defined.
    stages
        After a continuation, the last record of each stage.
    """

    control: Controls
    reason: Reason
    iterations: int
    objective: float
    stationarity: float
    objective_evaluations: int
    derivative_evaluations: int
    hessian_evaluations: int
    multipliers: list[Array | float | None]
    violations: list[Array | float | None]
    history: list[Record]
    timings: dict[str, float]
    metric: Choice
    tape: TapeReport
    diagnosis: str
    _values: TapeValues
    _comm: MPI.Intracomm
    stages: list[Record] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return self.reason.converged

    def value(self, quantity: Quantity) -> Quantity:
        """Return a copy of a taped ``Function`` or number at the result."""
        return self._values.read(quantity)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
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
                f"violation {np.max(np.array(self.violations[index])):.2g}"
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


def raise_unless_converged(result: Result) -> None:
    if result.reason is Reason.INTERRUPTED:
        raise InterruptedRun(result)
    if not result.converged and result.reason is not Reason.CALLBACK:
        raise ConvergenceError(result)
