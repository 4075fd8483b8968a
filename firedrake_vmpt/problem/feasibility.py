"""Finds an admissible start, or names the constraints that leave none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..linalg.layout import Array
from ..subproblem.admissible import SUM_ROUND_OFF, AdmissibleSet
from ..subproblem.projection import DiagonalProjection, project_nodes
from .box import Box, Part

T = TypeVar("T")

# A projection meets a row to this share of what its terms can vary by, and so many roundings.
ROW_TOLERANCE, ROUNDINGS = 1e-12, 4
# Bounds that should sum to 1 may miss that by this much.
SUM_TOLERANCE = 1e-14
# A target this far along a row projects to the corner of a simplex where the row is extreme.
FAR = 1e12


def is_admissible(admissible: AdmissibleSet, x: Array, tolerance: float = 1e-13) -> bool:
    """Tell whether x is within the bounds, and meets all sums to a share of their terms' size."""
    broken = [np.any((x < admissible.lower) | (x > admissible.upper))]
    broken += [np.any(np.abs(b.of(x).sum(axis=1) - 1) > tolerance) for b in admissible.simplices]
    slack = tolerance * admissible.row_round_off(x) / SUM_ROUND_OFF
    return not admissible.layout.any(broken) and _meets_rows(admissible, x, slack)


def check_nodes(box: Box) -> None:
    """Refuse nodal constraints that leave some node without a value."""
    if _empty_nodes(box.admissible(box.parts)):
        parts = _needed(box.parts, lambda fewer: _empty_nodes(box.admissible(fewer)) > 0)
        cause = "A fixed value is outside the bounds, or differs from another one."
        if any(part.simplex for part in parts):
            cause = "They leave no point of the simplex, whose components are ≥ 0 and sum to 1."
        raise ValueError(
            f"At {_empty_nodes(box.admissible(parts))} nodes, no value satisfies all of: "
            f"{', '.join(part.name for part in parts)}. {cause} Change or remove one of these."
        )


def nearest_admissible(
    admissible: AdmissibleSet, weights: Array, x: Array, names: list[str], box: Box
) -> Array:
    """Project x in the metric diag(``weights``). ``names`` says where each row came from."""

    def only(rows: Sequence[int], parts: Sequence[Part]) -> AdmissibleSet:
        nodal = box.admissible(parts)
        kept = admissible.with_rows(np.array(rows, int))
        return replace(kept, lower=nodal.lower, upper=nodal.upper, simplices=nodal.simplices)

    def conflict(rows: Sequence[int], parts: Sequence[Part]) -> bool:
        return _projected(only(rows, parts), weights, x) is None

    if (nearest := _projected(admissible, weights, x)) is not None:
        return nearest
    rows = _needed(range(len(names)), lambda fewer: conflict(fewer, box.parts))
    parts = _needed(box.parts, lambda fewer: conflict(rows, fewer))
    raise ValueError(_explain(only(rows, parts), [names[row] for row in rows], parts))


def _needed(items: Sequence[T], conflict: Callable[[list[T]], bool]) -> list[T]:
    """Leave out items for as long as the rest still conflict."""
    kept = list(items)
    first = 0
    count = 1  # It doubles while that works, since few of thousands may be needed.
    while first < len(kept):
        fewer = kept[:first] + kept[first + count :]
        if conflict(fewer):
            kept = fewer
            count *= 2
        elif count > 1:
            count = 1
        else:
            first += 1
    return kept


def _empty_nodes(nodal: AdmissibleSet) -> int:
    crossed = nodal.lower > nodal.upper
    for block in nodal.simplices:
        least = block.of(nodal.lower).sum(axis=1)
        most = block.of(nodal.upper).sum(axis=1)
        is_empty = (least > 1 + SUM_TOLERANCE) | (most < 1 - SUM_TOLERANCE)
        is_empty |= block.of(crossed).any(axis=1)
        block.of(crossed)[:] = is_empty[:, None] & (np.arange(block.phases) == 0)
    return nodal.layout.count(crossed)


def _projected(admissible: AdmissibleSet, weights: Array, x: Array) -> Array | None:
    """Return the projection, or None if it misses a row."""
    layout = admissible.layout
    nearest = DiagonalProjection(admissible, weights)(x, x).x
    # Measured against the values themselves, any miss would pass if their offset is large.
    widths = admissible.upper - admissible.lower
    spread = layout.max(nearest) - layout.min(nearest)
    sizes = np.minimum(np.abs(nearest), np.where(np.isfinite(widths), widths, spread))
    slack = ROW_TOLERANCE * layout.sum(np.abs(admissible.rows) @ sizes)
    slack += ROUNDINGS * admissible.row_round_off(nearest)
    if _meets_rows(admissible, nearest, slack):
        return nearest
    # The rounding of a row in large units may have hidden the miss of one in small units.
    values = admissible.row_values(nearest)
    origin = np.zeros_like(x)
    gaps = (limit - values for limit in (admissible.row_lower, admissible.row_upper))
    below, above = (np.where(np.abs(gap) <= slack, 0.0, gap) for gap in gaps)
    steps = replace(admissible.steps_from(nearest), row_lower=below, row_upper=above)
    nearest = admissible.move(nearest, DiagonalProjection(steps, weights)(origin, origin).x)
    return nearest if _meets_rows(admissible, nearest, slack) else None


def _meets_rows(admissible: AdmissibleSet, x: Array, slack: Array) -> bool:
    values = admissible.row_values(x)
    nearest = np.clip(values, admissible.row_lower, admissible.row_upper)
    return bool(np.all(np.abs(nearest - values) <= slack))


def _explain(admissible: AdmissibleSet, rows: list[str], parts: list[Part]) -> str:
    names = [*dict.fromkeys(rows), *(part.name for part in parts)]
    hint = " On the simplex, the means of the phases must sum to 1." if admissible.simplices else ""
    if len(rows) == 1 and "Mean" in rows[0] and parts:
        low, high = (_reach(admissible, side) for side in (-1, 1))
        digits = 6 if not 0 < high - low < np.inf else _digits(low, high)
        hint = f" The others allow means from {low:.{digits}g} to {high:.{digits}g}."
    return f"No control satisfies all of: {', '.join(names)}.{hint} Change or remove one of these."


def _digits(low: float, high: float) -> int:
    """Return how many digits show six of the distance between two numbers, as far as they can."""
    return min(6 + max(int(math.log10(max(abs(low), abs(high)) / (high - low))), 0), 15)


def _reach(admissible: AdmissibleSet, side: int) -> float:
    """Return the extreme of the only row over the bounds and simplices."""
    layout = admissible.layout
    (row,) = admissible.rows
    extreme = np.where(side * row > 0, admissible.upper, admissible.lower)
    target = FAR * side * row / (layout.max(np.abs(row)) or 1.0)
    corners, _ = project_nodes(admissible, np.ones_like(row), target)
    for block in admissible.simplices:
        extreme[block.entries] = corners[block.entries]
    return layout.dot(row[row != 0], extreme[row != 0])
