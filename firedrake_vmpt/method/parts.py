"""The parts of the control that have a unit of their own: each number, and each field component."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..linalg.layout import Array, Layout, largest

# More numbers than this, or more fields, are a series. Its members share a unit.
SERIES = 12


@dataclass(frozen=True)
class Parts:
    """Each method returns one number for each part, with ``weights`` on the entries.

    Attributes
    ----------
    labels
        The part that each entry belongs to.
    is_number
        For each part, whether it is a single number.
    """

    layout: Layout
    labels: Array
    is_number: Array

    def sums(self, vector: Array) -> Array:
        return self.layout.sum(np.bincount(self.labels, vector, len(self.is_number)))

    def sums_of(self, vectors: Iterable[Array]) -> Array:
        """Return a row of `sums` for each vector, in one reduction."""
        return self.layout.sum([np.bincount(self.labels, v, len(self.is_number)) for v in vectors])

    def largest(self, vector: Array) -> Array:
        own = np.full(len(self.is_number), -np.inf)
        np.maximum.at(own, self.labels, vector)
        return largest(self.layout.comm, own)

    def means(self, vector: Array, weights: Array) -> Array:
        totals, weighted = self.sums_of([weights, weights * vector])
        return np.asarray(weighted / np.where(totals > 0, totals, 1.0))

    def sizes(self, vector: Array, weights: Array) -> Array:
        """Return the root mean squares."""
        return np.asarray(np.sqrt(self.means(vector**2, weights)))

    def variation(self, x: Array, weights: Array) -> Array:
        """Return the vector x minus each part's mean, which no offset changes."""
        return np.asarray((x - self.means(x, weights)[self.labels]) * ~self.is_number[self.labels])
