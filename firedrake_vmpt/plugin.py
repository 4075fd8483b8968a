"""The entry that ``minimize(rf, method="VMPT")`` and ``maximize`` call."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyadjoint import MinimizationProblem
from pyadjoint.optimization.optimization import optimization_algorithms_dict

from .options import RULES, unknown_key
from .solver import VMPTSolver

KEYWORDS = ("bounds", "constraints", "metric", "tol", "options", "callback", "full_output")


def register() -> None:
    description = "Variable metric projection, with bounds, the simplex and other constraints."
    optimization_algorithms_dict["VMPT"] = (description, minimize_vmpt)


def minimize_vmpt(
    rf: Any,
    bounds: Any = None,
    constraints: Any = None,
    metric: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Any = None,
    full_output: bool = False,
    **others: Any,
) -> Any:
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


def _bounds_by_control(bounds: Any, count: int) -> list[tuple[Any, Any]] | None:
    """Read [lb, ub] or [[lb1, lb2, …], [ub1, ub2, …]], as pyadjoint's ``minimize`` does."""
    if bounds is None:
        return None
    is_sequence = isinstance(bounds, list | tuple | np.ndarray)
    if is_sequence and count == 1 and len(bounds) == 1:
        return _bounds_by_control(bounds[0], count)
    spelling = "(lower, upper)" if count == 1 else "[[lb1, lb2, …], [ub1, ub2, …]]"
    problem = ValueError(
        f"For {count} control{'s' * (count > 1)}, minimize reads bounds={spelling}, with None for "
        "no bound. Only MinimizationProblem reads one pair for each control."
    )
    if not is_sequence or len(bounds) != 2:
        raise problem
    sides = []
    for side in bounds:
        is_listed = isinstance(side, list | tuple) or isinstance(side, np.ndarray) and side.ndim > 0
        if is_listed and len(side) != count and count > 1:
            raise problem
        sides.append(side if is_listed and len(side) == count else [side] * count)
    return list(zip(*sides, strict=True))
