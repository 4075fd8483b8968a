"""The stopping test: when a step is small, whatever the units and offsets of the controls and j."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..linalg.layout import EPSILON, Array
from .direction import Direction
from .parts import Parts
from .settings import Settings

DEFAULT_RTOL = 1e-6
# A step within this many roundings of an entry cannot be told from none.
ROUNDINGS = 4
# A field whose variation is within this many steps cannot be told from a constant.
CONSTANT = 100
# A run that can go no further has arrived if it is within this share of each part's size.
NEAR = 1e-3
# After this many steps without progress, a run has stalled or arrived.
PATIENCE = 10
# Progress in j below this multiple of rtol², relative to the energy of the variation, is none.
FLAT = 100
# For a part without variation, this share of its longest step stands in. That ends a run at a
# singular minimum, which has no scale of its own, and is too small for a far start to matter.
TRAVELLED = 1e-5


def round_off(value: float) -> float:
    return 16 * EPSILON * abs(value)


@dataclass(frozen=True)
class StoppingTest:
    """What the test remembers of a run.

    Attributes
    ----------
    travel
        For each part, the length of its longest step.
    noise
        The largest error of j that was measured last.
    idle, gain, least_promise
        The steps since the last progress, what they have lowered j by, and the least decrease
        that any has predicted.
    doubts
        How often since then a confirmation has found a step that j is too coarse to see.
    is_slow
        Whether the last step met L-BFGS-B's ftol test.
    """

    settings: Settings
    travel: Array
    noise: float = 0.0
    idle: int = 0
    gain: float = 0.0
    least_promise: float = np.inf
    doubts: int = 0
    is_slow: bool = False

    @property
    def rtol(self) -> float:
        """The relative tolerance, which is 0 if ``tol`` alone is given."""
        default = DEFAULT_RTOL if self.settings.tol is None else 0.0
        return default if self.settings.rtol is None else self.settings.rtol

    def after(self, gauge: "Gauge", step: Array, gain: float, is_slow: bool) -> Self:
        """Take in a step that has lowered j by ``gain``."""
        travel = np.maximum(self.travel, gauge.sizes(step))
        test = replace(self, travel=travel, is_slow=is_slow, gain=self.gain + gain)
        if test.gain > max(gauge.noise, gauge.negligible):
            return replace(test, idle=0, gain=0.0, least_promise=gauge.promise, doubts=0)
        if gauge.promise < self.least_promise / 2:
            return replace(test, idle=0, least_promise=gauge.promise)
        return replace(test, idle=self.idle + 1)

    def saved(self) -> dict[str, float | list[float]]:
        return {
            "travel": self.travel.tolist(),
            "noise": self.noise,
            "progress": [self.idle, self.gain, self.least_promise, self.doubts],
            "is_slow": self.is_slow,
        }

    def restored(self, saved: Mapping[str, object]) -> Self:
        if "travel" not in saved:
            return self
        idle, gain, least, doubts = np.array(saved["progress"]).tolist()
        travel, noise = np.array(saved["travel"]), float(np.array(saved["noise"]))
        progress = (int(idle), gain, least, int(doubts))
        return type(self)(self.settings, travel, noise, *progress, bool(saved["is_slow"]))


@dataclass(frozen=True)
class Gauge:
    """Measures one direction against the sizes of the control's parts.

    Attributes
    ----------
    value
        The merit at x.
    stretch
        What the step must be multiplied by to estimate the distance to the optimum.
    """

    test: StoppingTest
    parts: Parts
    x: Array
    value: float
    direction: Direction
    stretch: float

    def sizes(self, vector: Array) -> Array:
        return self.parts.sizes(vector, self.direction.operator.sparse.diagonal)

    @cached_property
    def variation(self) -> Array:
        return self.parts.variation(self.x, self.direction.operator.sparse.diagonal)

    @cached_property
    def distances(self) -> Array:
        return self.stretch * self.sizes(self.direction.step)

    @cached_property
    def promise(self) -> float:
        """The decrease of j that is predicted."""
        return -self.stretch * self.direction.slope

    @cached_property
    def noise(self) -> float:
        return max(round_off(self.value), self.test.noise)

    @cached_property
    def tolerances(self) -> Array:
        """rtol times the variation. A number has none, so it goes on until j is exhausted."""
        rtol, travel = self.test.rtol, self.test.travel
        share = np.where(self._is_constant & (self.promise <= self.noise), rtol, rtol**2)
        rounding = ROUNDINGS * EPSILON * self._magnitudes * (rtol > 0)
        return np.asarray(np.max([rtol * self._variations, share * travel, rounding], axis=0))

    @cached_property
    def energy(self) -> float:
        """The least a(w, w) over the parts that are not yet within tolerance.

        w is a part's variation, or else a small share of its longest step.
        """
        operator, parts = self.direction.operator, self.parts
        varied = parts.sums(self.variation * operator.sparse(self.variation))
        moved = parts.sums(operator.sparse.diagonal) * (TRAVELLED * self.test.travel) ** 2
        energies = np.where(self._is_constant, moved, varied)[self.distances > self.tolerances]
        return operator.scale * float(energies.min() if len(energies) else 0.0)

    @property
    def negligible(self) -> float:
        """A decrease of j that does not matter, however far the control moves for it."""
        return FLAT * min(self.test.rtol, DEFAULT_RTOL) ** 2 * self.energy

    def is_small(self, allowance: float = 1.0) -> bool:
        """Where j is known to be softer than the metric, the step may be that much too short."""
        softest = min(self.direction.operator.lower_bound or 1.0, 1.0)
        return bool(np.all(self.distances <= softest * allowance * self.tolerances))

    @property
    def is_near(self) -> bool:
        """Whether a run that can go no further has arrived, in the control or in j."""
        both = [self.test.travel, self._magnitudes]
        of_numbers = np.maximum(NEAR * np.min(both, axis=0), DEFAULT_RTOL * np.max(both, axis=0))
        limits = np.maximum(NEAR * self._variations, of_numbers * self._is_constant)
        is_close = np.all(self.distances <= np.maximum(limits, self.tolerances))
        return bool(is_close or self.promise <= NEAR**2 * self.energy)

    @property
    def reaches(self) -> Array:
        """For each part, a length that is typical of it."""
        reaches = np.where(self._is_constant, self.test.travel, self._variations)
        reaches = np.where(reaches > 0, reaches, self._magnitudes)
        return np.where(reaches > 0, reaches, 1.0)

    @cached_property
    def _variations(self) -> Array:
        return self.sizes(self.variation)

    @cached_property
    def _magnitudes(self) -> Array:
        return self.sizes(self.x)

    @cached_property
    def _is_constant(self) -> Array:
        blur = np.maximum(self.distances, ROUNDINGS * EPSILON * self._magnitudes)
        return np.asarray(self._variations <= CONSTANT * blur)
