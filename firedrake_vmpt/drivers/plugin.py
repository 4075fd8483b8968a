"""The entry that ``minimize(rf, method="VMPT")`` and ``maximize`` call."""

from collections.abc import Mapping

import numpy as np
from pyadjoint import MinimizationProblem
from pyadjoint.optimization.optimization import optimization_algorithms_dict
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..io.callbacks import Callback
from ..metrics.base import Choice
from .options import RULES, Given, unknown_key
from .solver import VMPTSolver

KEYWORDS = ("bounds", "constraints", "metric", "tol", "options", "callback", "full_output")


def register() -> None:
    description = "Variable metric projection, with bounds, the simplex and other constraints."
    optimization_algorithms_dict["VMPT"] = (description, minimize_vmpt)


def minimize_vmpt(
    rf: AbstractReducedFunctional,
    bounds: object = None,
    constraints: object = None,
    metric: Choice = None,
    tol: float | None = None,
    options: Given = None,
    callback: Callback | list[Callback] | None = None,
    full_output: bool = False,
    **others: object,
) -> object:
    """Return the list of optimal controls, which pyadjoint unpacks if it has one item."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, not a {type(options).__name__}.")
    parameters = {"tol": tol, **(options or {})}
    for key, value in others.items():
        if key in ("solver_parameters", "options_prefix"):
            parameters[key] = value
        elif key in RULES:
            raise TypeError(f"{key} is an option of VMPT. Pass options={{{key!r}: {value!r}}}.")
        else:
            raise TypeError(unknown_key(key, KEYWORDS, "argument"))
    # These are set afterwards, since the constructor refuses Constants, expressions and tuples.
    problem = MinimizationProblem(rf)
    problem.constraints = constraints
    problem.bounds = _bounds_by_control(bounds, len(getattr(rf, "rf", rf).controls))
    solver = VMPTSolver(problem, parameters, metric=metric, callback=callback)
    controls = solver.solve()
    assert solver.result is not None
    if full_output:
        return solver.result.control, solver.result
    return controls if isinstance(controls, list) else [controls]


def _bounds_by_control(bounds: object, count: int) -> list[tuple[object, object]] | None:
    """Read [lb, ub] or [[lb1, lb2, …], [ub1, ub2, …]], as pyadjoint's ``minimize`` does."""
    if bounds is None:
        return None
    given = list(bounds) if isinstance(bounds, list | tuple | np.ndarray) else []
    if count == 1 and len(given) == 1:
        return _bounds_by_control(given[0], count)
    spelling = "(lower, upper)" if count == 1 else "[[lb1, lb2, …], [ub1, ub2, …]]"
    problem = ValueError(
        f"For {count} control{'s' * (count > 1)}, minimize reads bounds={spelling}, with None for "
        "no bound. Only MinimizationProblem reads one pair for each control."
    )
    if len(given) != 2:
        raise problem
    sides = []
    for side in given:
        is_listed = isinstance(side, list | tuple) or isinstance(side, np.ndarray) and side.ndim > 0
        if is_listed and len(side) != count and count > 1:
            raise problem
        sides.append(side if is_listed and len(side) == count else [side] * count)
    return list(zip(*sides, strict=True))
