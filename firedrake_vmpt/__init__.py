"""Variable metric projection for Firedrake and pyadjoint.

Importing the package makes ``minimize(rf, method="VMPT")`` and ``maximize`` available.
"""

from .constraints.kinds import Fixed, Limit, Mean, Simplex
from .core.reason import Reason
from .metrics.kinds import H1, L2, LBFGS, Euclidean, FormMetric, Newton, SecondOrder
from .monitors.writers import CSVHistory, ParaViewSeries
from .plugin import register as _register
from .result import ConvergenceError, Iteration, Record, Result
from .solver import VMPTSolver
from .stages.driver import continuation
from .stages.stage import Stage
from .tape.cached import CachedReducedFunctional
from .tape.report import TapeReport, TapeWarning

__all__ = [
    "H1",
    "L2",
    "LBFGS",
    "CSVHistory",
    "CachedReducedFunctional",
    "ConvergenceError",
    "Euclidean",
    "Fixed",
    "FormMetric",
    "Iteration",
    "Limit",
    "Mean",
    "Newton",
    "ParaViewSeries",
    "Reason",
    "Record",
    "Result",
    "SecondOrder",
    "Simplex",
    "Stage",
    "TapeReport",
    "TapeWarning",
    "VMPTSolver",
    "continuation",
]

_register()
