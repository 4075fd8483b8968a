"""From the metric that a user asks for to the one that the loop gets."""

from dataclasses import replace

import numpy as np

from ..linalg.layout import Array
from ..problem.problem import TapedProblem
from .automatic import Fit, Fitter, fitted_metric
from .base import Choice
from .sparse import AssembledBase
from .stack import Stack, put_together, take_apart
from .updates import LBFGS

# By default, up to this many unknowns get a memory that holds two pairs for each.
FEW_UNKNOWNS = 30


def build_metric(
    problem: TapedProblem, metric: Choice, memory: int | None, x: Array, fits: dict[int, list[Fit]]
) -> tuple[Stack, dict[int, list[Fit]]]:
    """Build the metric at x. Bases that the user left open are fitted, unless ``fits`` has them."""
    model, space = problem.model, problem.model.space
    given, updates = take_apart(
        metric, [len(space.fields_of(c)) for c in range(len(space.controls))]
    )
    for update in updates:
        if update._needs_tangents and (model.is_scheduled or model.functional.ensemble is not None):
            kind = "a checkpoint schedule" if model.is_scheduled else "an ensemble"
            raise ValueError(
                f"{type(update).__name__} needs second derivatives, which pyadjoint does not "
                f"give with {kind}. Use LBFGS instead."
            )
    if metric is None and space.layout.global_size <= FEW_UNKNOWNS:
        memory = memory or max(2 * space.layout.global_size, LBFGS.memory)
    if memory:
        updates = [replace(u, memory=memory) if isinstance(u, LBFGS) else u for u in updates]
    unfitted = [control for control, base in enumerate(given) if base is None]
    factors = np.ones_like(x)
    if not fits.keys() >= set(unfitted):
        fitter = Fitter(problem, problem.starting_at(x))
        fits, factors = fitter.fit(unfitted), fitter.factors
    fits = {control: fits[control] for control in unfitted}
    bases, shown = list(given), list(given)
    for control, parts in fits.items():
        bases[control] = fitted_metric(space.controls[control], parts)
        shown[control] = fitted_metric(space.controls[control], [fit.rounded() for fit in parts])
    base = AssembledBase(space, bases, problem.admissible, x)
    stack = Stack(base, updates, {}, put_together(shown, updates))
    return stack.rescaled(factors) if space.layout.any(factors != 1) else stack, fits
