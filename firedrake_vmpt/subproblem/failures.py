"""What ends a solve early: the limits on its work, and PETSc's failures, put into words."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from petsc4py import PETSc

from ..linalg.factor import failed_reason

PRODUCT, FACTORISATION, PASS = "operator products", "factorisations", "projection passes"
# Several times what the hardest solvable problems take, with a poor preconditioner or with TAO.
MOST_WORK = {PRODUCT: 20_000, FACTORISATION: 1_000, PASS: 50_000}
# This fraction of each limit is kept back, to make an admissible step of an unfinished search.
RESERVE = 0.05
# PETSc's codes for an unsupported operation, an unknown type and a package that lacks a solver.
BAD_CHOICES = (56, 86, 92)

_PC = PETSc.PC.FailedReason
_KSP = PETSc.KSP.ConvergedReason
PIVOT_FAILURES = (_PC.FACTOR_NUMERIC_ZEROPIVOT, _PC.FACTOR_STRUCT_ZEROPIVOT)
FACTOR_WORDS = {
    _PC.FACTOR_OUTMEMORY: "ran out of memory. Raise mat_mumps_icntl_14 or mat_mumps_icntl_23, "
    'use more ranks, or choose multigrid with {"pc_type": "gamg"}.',
    **dict.fromkeys(PIVOT_FAILURES, "met a zero pivot. Add an L2 term to the metric."),
}
# After these, the linear solver's result is not even an approximation.
FATAL_REASONS = (_KSP.DIVERGED_NANORINF, _KSP.DIVERGED_PCSETUP_FAILED)
KSP_WORDS = {
    _KSP.DIVERGED_MAX_IT: "reached its limit on iterations. Raise ksp_max_it.",
    _KSP.DIVERGED_DTOL: "diverged. Choose another ksp_type or pc_type.",
    _KSP.DIVERGED_NANORINF: "met a NaN or an infinity. Choose another ksp_type or pc_type.",
    _KSP.DIVERGED_INDEFINITE_MAT: "found the metric indefinite. Add an L2 term to it.",
    _KSP.DIVERGED_INDEFINITE_PC: "found its preconditioner indefinite. Choose another pc_type.",
}


class Unfinished(RuntimeError):
    """A limit or rounding has ended the search. The message says which."""


class Interrupted(Unfinished):
    """The caller has asked to stop."""


class Breakdown(RuntimeError):
    """The data are not finite, or the linear algebra has failed."""


def never() -> bool:
    return False


class Budget:
    """Counts the work of one solve. All ranks spend alike, so they all stop together.

    Parameters
    ----------
    should_stop
        A collective question, asked before each piece of work.
    """

    def __init__(self, should_stop: Callable[[], bool] = never) -> None:
        self.spent: Counter[str] = Counter()
        self._should_stop = should_stop
        self._usable = 1 - RESERVE

    def spend(self, kind: str) -> None:
        """Count one piece of work that is about to start, or raise `Unfinished`."""
        if self._should_stop():
            raise Interrupted("The subproblem was asked to stop.")
        if self.spent[kind] + 1 > self._usable * MOST_WORK[kind]:
            raise Unfinished(
                f"The subproblem reached its limit of {MOST_WORK[kind]:,} {kind}. Use a metric "
                "that is better conditioned, a stronger preconditioner or a larger subproblem_rtol."
            )
        self.spent[kind] += 1

    def open_reserve(self) -> None:
        """Allow the last work, which nothing interrupts."""
        self._should_stop = never
        self._usable = 1.0


def factor_failure(reason: int) -> Breakdown:
    words = FACTOR_WORDS.get(reason, f"failed with PETSc's reason {reason}. Change pc_type.")
    return Breakdown(f"The subproblem's preconditioner {words}")


def ksp_complaint(ksp: PETSc.KSP) -> str:
    """Say why the last solve fell short, if it did. Raise `Breakdown` if it gave nothing."""
    reason = cast(int, ksp.getConvergedReason())
    if reason >= 0:
        return ""
    words = KSP_WORDS.get(reason, f"broke down with PETSc's reason {reason}. Change ksp_type.")
    complaint = f"The subproblem's linear solver {words}"
    if reason in FATAL_REASONS:
        failure = failed_reason(ksp)
        raise factor_failure(failure) if failure else Breakdown(complaint)
    return complaint


def plain_error(error: Exception) -> Exception:
    """Return the error that stands for one of PETSc's or LAPACK's."""
    if isinstance(error, Breakdown):
        return error
    if getattr(error, "ierr", None) in BAD_CHOICES:
        return _refusal(error)
    return Breakdown(
        f"The subproblem's linear algebra failed: {_cause(error)}. Check the metric's scale and "
        "solver_parameters."
    )


@contextmanager
def reading_options() -> Iterator[None]:
    """Raise a ValueError for any error of PETSc's: so early, only an option can be at fault."""
    try:
        yield
    except PETSc.Error as error:
        raise _refusal(error) from None


def _refusal(error: Exception) -> ValueError:
    return ValueError(
        f"PETSc cannot use the subproblem's options: {_cause(error)}. Check solver_parameters, "
        "and the options under options_prefix on the command line."
    )


def _cause(error: Exception) -> str:
    """Return the last line of the message, without the rank that PETSc puts before it."""
    return re.sub(r"^\[\d+\] ", "", str(error).strip().rpartition("\n")[2]).rstrip(".")
