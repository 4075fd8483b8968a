"""Finds an admissible start, or explains why there is none."""

import numpy as np

from ..linalg.layout import EPSILON, Array
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection, project_nodes

# A row counts as met to this share of the size of its terms.
ROW_TOLERANCE = 1e-12


def is_admissible(admissible: AdmissibleSet, x: Array, tolerance: float = 1e-13) -> bool:
    broken = [np.any((x < admissible.lower) | (x > admissible.upper))]
    broken += [np.any(np.abs(b.of(x).sum(axis=1) - 1) > tolerance) for b in admissible.simplices]
    return not admissible.layout.any(broken) and _meets_rows(admissible, x, tolerance)


def nearest_admissible(
    admissible: AdmissibleSet, weights: Array, x: Array, names: list[str]
) -> Array:
    """Project x in the metric diag(``weights``). ``names`` says where each row came from."""
    nearest = DiagonalProjection(admissible, weights)(x, x).x
    if _meets_rows(admissible, nearest):
        return nearest
    # Leave out rows for as long as the rest still conflict.
    conflicting = np.ones(len(names), bool)
    for row in range(len(names)):
        conflicting[row] = False
        fewer = admissible.with_rows(conflicting)
        conflicting[row] = _meets_rows(fewer, DiagonalProjection(fewer, weights)(x, x).x)
    raise ValueError(_explain(admissible, weights, x, names, np.flatnonzero(conflicting)))


def _meets_rows(admissible: AdmissibleSet, x: Array, tolerance: float = ROW_TOLERANCE) -> bool:
    values = admissible.row_values(x)
    slack = tolerance * admissible.row_round_off(x) / (16 * EPSILON)
    nearest = np.clip(values, admissible.row_lower, admissible.row_upper)
    return bool(np.all(np.abs(nearest - values) <= slack))


def _explain(
    admissible: AdmissibleSet, weights: Array, x: Array, names: list[str], rows: Array
) -> str:
    listed = ", ".join(dict.fromkeys(names[row] for row in rows))
    if len(rows) == 1 and "Mean" in listed:
        low, high = (_reach(admissible, weights, x, admissible.rows[rows[0]], s) for s in (-1, 1))
        return (
            f"{listed} is out of reach: the bounds and fixed values allow means from {low:.6g} "
            f"to {high:.6g}. Change the mean, or widen the bounds."
        )
    hint = " On the simplex, the means of the phases must sum to 1." if admissible.simplices else ""
    return (
        f"No control within the bounds satisfies all of: {listed}.{hint} Change or remove one of "
        "these, or widen the bounds."
    )


def _reach(admissible: AdmissibleSet, weights: Array, x: Array, row: Array, side: int) -> float:
    """Return the extreme of a row over the bounds and simplices."""
    layout, far = admissible.layout, 1e12 * max(admissible.layout.max(np.abs(x)), 1.0)
    direction = side * row / weights
    direction /= layout.max(np.abs(direction)) or 1.0
    extreme, _ = project_nodes(admissible, weights, x + far * direction)
    return side * np.inf if layout.max(np.abs(extreme)) > far / 1e3 else layout.dot(row, extreme)
