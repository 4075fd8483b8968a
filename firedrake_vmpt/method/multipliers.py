"""The augmented Lagrangian for limits on many values u: lower ≤ u(x) ≤ upper."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..linalg.layout import Array, Layout
from .parts import Parts

# A penalty is raised by this factor if an update has not cut the error to this share.
RAISING, ENOUGH = 4.0, 0.5
# A raised penalty has no effect if the error stays above this share of what it was.
NO_EFFECT = 0.98
# Limits that resist so many raisings in a row cannot be met. Those that need more in all stall.
MOST_STRIKES, MOST_RAISINGS = 8, 30
# A quantity that hardly varies is measured against this share of its limit, or of its terms.
LEAST_SIZE = 1e-2


@dataclass(frozen=True)
class Multipliers:
    """The term Σ w·(e² - μ²)/(2ρ), with e = ρ·(s - clip(s)) and s = u + μ/ρ.

    Its derivative is ⟨w·e, u'⟩, and e is the next estimate of μ.

    Attributes
    ----------
    groups
        One part for each constraint, which has a penalty of its own.
    weights, values
        w, the volumes of the nodes, and μ.
    penalties
        ρ for each group. Without it the term is 0.
    errors, plateau
        For each group, the norm of (e - μ)/ρ at the last update, and before the raisings that
        have had no effect.
    terms
        For each group whose limits are 0, the size Σ|u'·x| of the terms in u where they act.
    strikes, raisings
        The number of those, and of all.
    index
        The iterate of the last update.
    """

    groups: Parts
    lower: Array
    upper: Array
    weights: Array
    values: Array
    penalties: Array | None = None
    errors: Array | float = np.inf
    plateau: Array | float = np.inf
    terms: Array | float = 0.0
    strikes: int = 0
    raisings: int = 0
    index: int = 0

    @property
    def layout(self) -> Layout:
        return self.groups.layout

    @cached_property
    def limits(self) -> Array:
        """The size of each group's largest limit."""
        limits = np.abs(np.nan_to_num([self.lower, self.upper], posinf=0.0, neginf=0.0))
        return self.groups.largest(limits.max(axis=0))

    def excess(self, u: Array) -> Array:
        return np.asarray(u - np.clip(u, self.lower, self.upper))

    def estimates(self, u: Array) -> Array:
        if self.penalties is None:
            return np.zeros_like(u)
        return np.asarray(self._rho * self.excess(u + self.values / self._rho))

    def term(self, u: Array) -> float:
        if self.penalties is None:
            return 0.0
        squares = self.estimates(u) ** 2 - self.values**2
        return self.layout.dot(self.weights, squares / self._rho) / 2

    def stiffness(self, u: Array) -> Array:
        """Return the diagonal of the term's Hessian in u."""
        return np.asarray(self.weights * self._rho * (self.estimates(u) != 0))

    def dual_gain(self, u: Array) -> float:
        """Return what an update would add to the Lagrangian's minimum, at least."""
        return self.layout.dot(self.weights, self._misses(u) ** 2 * self._rho) / 2

    def violations(self, u: Array) -> Array:
        return self.groups.largest(np.abs(self.excess(u)))

    def unsettled(self, u: Array, rtol: float) -> Array:
        """Tell which groups break a limit, or have a multiplier where they are off it."""
        limit, spread = self.limits, self.groups.largest(u) + self.groups.largest(-u)
        of_zero = np.maximum(
            spread, LEAST_SIZE * np.maximum(self.terms, self.groups.largest(np.abs(u)))
        )
        size = np.where(limit > 0, np.clip(spread, LEAST_SIZE * limit, limit), of_zero)
        return np.asarray(self.groups.largest(np.abs(self._misses(u))) > rtol * size)

    def updated(self, u: Array, rtol: float, index: int) -> Self:
        assert self.penalties is not None
        errors = np.sqrt(self.groups.sums(self.weights * self._misses(u) ** 2))
        is_raised = self.unsettled(u, rtol) & (errors > ENOUGH * self.errors)
        is_stuck = is_raised & (errors > NO_EFFECT * self.plateau)
        return replace(
            self,
            values=self.estimates(u),
            penalties=self.penalties * np.where(is_raised, RAISING, 1.0),
            errors=errors,
            plateau=np.where(is_stuck, self.plateau, errors),
            strikes=self.strikes + 1 if is_stuck.any() else 0,
            raisings=self.raisings + int(is_raised.any()),
            index=index,
        )

    def saved(self) -> dict[str, list[float]]:
        numbers = {"rho": self.penalties, "errors": self.errors, "plateau": self.plateau}
        others = {"terms": self.terms, "counts": [self.strikes, self.raisings, self.index]}
        return {key: np.array(value).tolist() for key, value in (numbers | others).items()}

    def restored(self, saved: Mapping[str, object], values: Array) -> Self:
        arrays = (np.array(saved[key]) for key in ("rho", "errors", "plateau", "terms"))
        limits = (self.groups, self.lower, self.upper, self.weights)
        return type(self)(*limits, values, *arrays, *np.array(saved["counts"]).tolist())  # type: ignore[arg-type]

    @property
    def _rho(self) -> Array:
        assert self.penalties is not None
        return np.asarray(self.penalties[self.groups.labels])

    def _misses(self, u: Array) -> Array:
        return np.asarray((self.estimates(u) - self.values) / self._rho)
