"""Takes the user's metric apart, and builds the one that the loop uses."""

from dataclasses import dataclass, field
from typing import Any

from ..core.newton import ShiftedHessian
from ..core.quasi_newton import QuasiNewton
from ..core.state import VariableMetric
from ..linalg.layout import Array
from ..subproblem.admissible import AdmissibleSet
from ..tape.model import Model
from .automatic import Fit
from .kinds import LBFGS, Newton, SecondOrder, check_metric
from .second_order import StateCurvature
from .sparse import SparseMetric


@dataclass
class Recipe:
    """A base for each control, and the updates, which always act on all controls together.

    Attributes
    ----------
    bases
        None stands for a base that is to be fitted.
    curvature
        `Newton`, `SecondOrder` or None.
    memory
        That of the BFGS update, or 0 for none.
    """

    bases: list[Any]
    curvature: Any = None
    memory: int = 0
    fits: dict[int, Fit] = field(default_factory=dict)

    @classmethod
    def read(cls, metric: Any, count: int, memory: int | None) -> "Recipe":
        check_metric(metric)
        recipe = cls([None] * count)
        recipe._take(metric, list(range(count)), is_outermost=True)
        if recipe.memory and memory:
            recipe.memory = memory
        return recipe

    @property
    def unfitted(self) -> list[int]:
        return [control for control, base in enumerate(self.bases) if base is None]

    def fill(self, fits: dict[int, Fit], controls: list[Any]) -> None:
        self.fits = {control: fits[control] for control in self.unfitted}
        for control, fit in self.fits.items():
            self.bases[control] = fit.metric(controls[control])

    def metric(self) -> Any:
        """Return the metric as a user would write it."""
        same = len({repr(base) for base in self.bases}) == 1
        metric = self.bases[0] if same else list(self.bases)
        metric = metric if self.curvature is None else self.curvature(metric)
        return LBFGS(metric, self.memory) if self.memory else metric

    def check(self, objective: Model) -> None:
        if self.curvature is None:
            return
        if objective.is_scheduled or objective.functional.ensemble is not None:
            kind = "a checkpoint schedule" if objective.is_scheduled else "an ensemble"
            raise ValueError(
                f"{self.curvature.__name__} needs second derivatives, which pyadjoint does not "
                f"give with {kind}. Use LBFGS instead."
            )

    def build(
        self, objective: Model, admissible: AdmissibleSet, x: Array
    ) -> tuple[VariableMetric, SparseMetric]:
        """Return the whole metric and its sparse base."""
        sparse = SparseMetric(objective.space, self.bases, admissible, x)
        measured = [fit.is_measured for fit in self.fits.values()]
        sparse.has_scale = len(measured) == len(self.bases) and any(measured)
        metric: VariableMetric = sparse
        if self.curvature is Newton:
            metric = ShiftedHessian(metric, lambda x, v: objective.at(x).hessian(v))
        elif self.curvature is SecondOrder:
            metric = StateCurvature(metric, objective)
        if self.memory:
            metric = QuasiNewton(metric, self.memory, objective.space.layout)
        return metric, sparse

    def _take(self, metric: Any, controls: list[int], is_outermost: bool) -> None:
        if isinstance(metric, list | tuple):
            if len(metric) != len(controls):
                raise ValueError(
                    f"There are {len(metric)} metrics for {len(controls)} controls. Give one for "
                    "each, or a single one for all."
                )
            for item, control in zip(metric, controls, strict=True):
                self._take(item, [control], is_outermost)
        elif isinstance(metric, LBFGS):
            self.memory = max(self.memory, metric.memory)
            self._take(metric.base, controls, False)
        elif isinstance(metric, Newton | SecondOrder):
            if self.curvature not in (None, type(metric)):
                raise ValueError("Newton and SecondOrder both model j's curvature. Use only one.")
            self.curvature = type(metric)
            self._take(metric.base, controls, False)
        elif metric is None and is_outermost:
            self._take(LBFGS(), controls, False)
        else:
            for control in controls:
                self.bases[control] = metric
