"""Solves for rows that earlier calls have mostly seen, as those of a quasi-Newton memory are."""

from collections.abc import Callable

import numpy as np

from ..linalg.layout import EPSILON, Array, Layout

# Unit rows are the same if this many random projections of them agree to so many roundings.
PROJECTIONS, ROUNDINGS = 3, 64


class Recall:
    """Applies a linear map to rows. Multiples of the last call's rows are not mapped again."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._axes = np.random.default_rng(layout.comm.rank).normal(size=(layout.size, PROJECTIONS))
        self._marks, self._images = np.zeros((0, PROJECTIONS)), np.zeros((0, layout.size))

    def __call__(self, rows: Array, apply: Callable[[Array], Array]) -> Array:
        sums = self._layout.sum(
            np.column_stack([rows @ self._axes, np.einsum("ij,ij->i", rows, rows)])
        )
        lengths = np.sqrt(np.where(sums[:, -1:] > 0, sums[:, -1:], 1.0))
        marks = sums[:, :-1] / lengths
        is_same = np.all(np.abs(marks[:, None] - self._marks) <= ROUNDINGS * EPSILON, axis=2)
        is_new, images = ~is_same.any(axis=1), np.empty_like(rows)
        known, earlier = np.nonzero(is_same)
        images[known] = self._images[earlier]
        images[is_new] = apply(rows[is_new]) / lengths[is_new]
        self._marks, self._images = marks, images
        return np.asarray(images * lengths)
