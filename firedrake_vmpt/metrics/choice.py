"""From the metric that a user asks for to the one that the loop gets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..fem.controls import ControlSpace
from ..linalg.layout import Array, Layout
from ..problem.problem import TapedPoint, TapedProblem
from ..subproblem.preconditioner import LinearAlgebra
from .automatic import Fit, Fitter, fitted_metric
from .base import Choice, Metric
from .following import shape_weight
from .kinds import Prior, Shape
from .sparse import AssembledBase
from .stack import Stack, put_together, take_apart
from .updates import LBFGS

# By default, up to this many unknowns get a memory that holds two pairs for each.
FEW_UNKNOWNS = 30
# Over a prior, each pair stands for one thing that the data tell. More than these seldom pay.
# A shape needs as many, or it forgets its stiff modes while it works on its corners.
MOST_PAIRS = 100
# The bytes that they may take on a rank, and those of a pair for each entry, with work space.
BUDGET, PAIR_BYTES = 1e9, 64


def build_metric(
    problem: TapedProblem,
    metric: Choice,
    memory: int | None,
    x: Array,
    start: Callable[[], TapedPoint],
    fits: dict[int, list[Fit]],
    algebra: LinearAlgebra,
) -> tuple[Stack, dict[int, list[Fit]]]:
    """Build the metric. Bases that the user left open are fitted, unless ``fits`` has them."""
    model, space = problem.model, problem.model.space
    given, updates = _taken_apart(metric, space)
    for update in updates:
        if update._needs_tangents and (model.is_scheduled or model.functional.ensemble is not None):
            kind = "a checkpoint schedule" if model.is_scheduled else "an ensemble"
            raise ValueError(
                f"{type(update).__name__} needs second derivatives, which pyadjoint does not "
                f"give with {kind}. Use LBFGS instead."
            )
    unfitted = [control for control, base in enumerate(given) if base is None]
    factors = np.ones_like(x)
    for control in shape_controls(problem, metric, fits):
        if control in unfitted and control not in fits:
            fits = fits | {control: [Fit(shape=shape_weight(problem, control, start()))]}
    if missing := [control for control in unfitted if control not in fits]:
        fitter = Fitter(problem, start(), missing, algebra)
        fits, factors = fits | fitter.fit(), fitter.factors
    fits = {control: fits[control] for control in unfitted}
    bases, shown = list(given), list(given)
    for control, parts in fits.items():
        bases[control] = fitted_metric(space.controls[control], parts)
        shown[control] = fitted_metric(space.controls[control], [fit.rounded() for fit in parts])
    if metric is None:
        memory = memory or _default_memory(space.layout, bases)
    if memory:
        updates = [replace(u, memory=memory) if isinstance(u, LBFGS) else u for u in updates]
    base = AssembledBase(problem, bases, x, start, algebra)
    base.check_weights()
    stack = Stack(base, updates, {}, put_together(shown, updates))
    return stack.rescaled(factors) if space.layout.any(factors != 1) else stack, fits


def shape_controls(problem: TapedProblem, metric: Choice, fits: dict[int, list[Fit]]) -> list[int]:
    """Return the controls whose base is `Shape`, or will be by default."""
    space = problem.model.space
    given, _ = _taken_apart(metric, space)

    def is_default(control: int) -> bool:
        is_open = given[control] is None and space.controls[control].riesz_map is None
        return is_open and (control not in fits or fits[control][0].shape > 0)

    return [c for c in problem.stiffnesses if isinstance(given[c], Shape) or is_default(c)]


def _taken_apart(metric: Choice, space: ControlSpace) -> tuple[list[Choice], list[Metric]]:
    return take_apart(metric, [len(space.fields_of(c)) for c in range(len(space.controls))])


def _default_memory(layout: Layout, bases: list[Choice]) -> int:
    pairs = 2 * layout.global_size if layout.global_size <= FEW_UNKNOWNS else 0
    if any(isinstance(base, Prior | Shape) for base in bases):
        pairs = min(int(BUDGET / PAIR_BYTES / np.diff(layout.starts).max()), MOST_PAIRS)
    return max(pairs, LBFGS.memory)
