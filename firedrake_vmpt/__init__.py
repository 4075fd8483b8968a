"""Variable metric projection for Firedrake and pyadjoint.

Importing the package makes ``minimize(rf, method="VMPT")`` and ``maximize`` available.
"""

from .drivers.result import ConvergenceError, Result, load_result
from .drivers.solver import VMPTSolver
from .drivers.solver import register as _register
from .io.csv_history import CSVHistory
from .io.export import export_design
from .io.records import Iteration, Record
from .io.writers import ParaViewSeries
from .method.reason import Reason
from .metrics.base import Metric
from .metrics.kinds import H1, L2, Density, Euclidean, FormMetric, Prior, Shape
from .metrics.updates import LBFGS, Newton, SecondOrder
from .problem.kinds import Fixed, Limit, Mean, Pointwise, Simplex, Symmetric
from .problem.objectives import L1, Maximum
from .stages.continuation import continuation
from .stages.stage import Stage
from .tape.cached import CachedReducedFunctional
from .tape.report import TapeReport, TapeWarning

__all__ = [
    "H1",
    "L1",
    "L2",
    "LBFGS",
    "CSVHistory",
    "CachedReducedFunctional",
    "ConvergenceError",
    "Density",
    "Euclidean",
    "Fixed",
    "FormMetric",
    "Iteration",
    "Limit",
    "Maximum",
    "Mean",
    "Metric",
    "Newton",
    "ParaViewSeries",
    "Pointwise",
    "Prior",
    "Reason",
    "Record",
    "Result",
    "SecondOrder",
    "Shape",
    "Simplex",
    "Stage",
    "Symmetric",
    "TapeReport",
    "TapeWarning",
    "VMPTSolver",
    "continuation",
    "export_design",
    "load_result",
]

_register()
