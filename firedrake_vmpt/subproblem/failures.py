"""PETSc's errors and reasons, in words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from petsc4py import PETSc

from ..linalg.factor import failed_reason
from .budget import Breakdown

# PETSc's codes for an unsupported operation, an unknown type and a package that lacks a solver.
BAD_CHOICES = (56, 86, 92)

_PC = PETSc.PC.FailedReason
_KSP = PETSc.KSP.ConvergedReason
_TAO = PETSc.TAO.ConvergedReason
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
TAO_WORDS = {
    _TAO.DIVERGED_MAXITS: "reached its limit on iterations. Raise tao_max_it.",
    _TAO.DIVERGED_MAXFCN: "reached its limit on evaluations. Raise tao_max_funcs.",
    _TAO.DIVERGED_NAN: 'met a NaN or an infinity. Use the subproblem solver "pdas".',
    _TAO.DIVERGED_LS_FAILURE: "found no lower point on its line. Raise subproblem_rtol.",
    _TAO.DIVERGED_TR_REDUCTION: "shrank its trust region to nothing. Raise subproblem_rtol.",
}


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


def tao_complaint(tao: PETSc.TAO) -> str:
    """Say why the last solve fell short, if it did."""
    reason = cast(int, tao.getConvergedReason())
    words = TAO_WORDS.get(reason, f"gave up with PETSc's reason {reason}. Change tao_type.")
    return f"TAO {words}" if reason < 0 else ""


def plain_error(error: Exception) -> Exception:
    """Return the error that stands for one of PETSc's or LAPACK's."""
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
