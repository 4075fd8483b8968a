"""The metrics that add j's curvature to a base."""

import numbers
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..method.quasi_newton import bfgs, is_curved, softening
from .base import PAPERS_SCALINGS, Context, Memory, Metric

# The Hessian's shift, in multiples of the base: its first size, below which it is dropped, and
# the size at which the metric is taken to be indefinite for good.
FIRST_SHIFT, SMALLEST_SHIFT, LARGEST_SHIFT = 1e-2, 1e-3, 1e12
# It rises faster than it falls, so that few subproblems are lost to negative curvature.
SHIFT_RISE, SHIFT_FALL = 5, 3


@dataclass(frozen=True, eq=False, repr=False)
class LBFGS(Metric):
    """The BFGS update a ← a - a(p,·)a(p,·)/a(p,p) + ⟨y,·⟩⟨y,·⟩/⟨y,p⟩ of another metric.

    Here p is a step and y the change in j' along it. Pairs with ⟨y,p⟩ ≤ 0 are skipped,
    except that the metric is softened along a p on which j is nearly straight.

    Parameters
    ----------
    base
        A metric, a list with one for each control, or None to have one fitted.
    memory
        The number of pairs that are kept.
    """

    memory: int = 10
    _rank = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.memory, numbers.Integral) or self.memory < 1:
            raise ValueError(f"The memory of LBFGS is {self.memory!r}. Give an integer ≥ 1.")

    def __repr__(self) -> str:
        memory = "" if self.memory == LBFGS.memory else f", memory={self.memory}"
        return f"{type(self).__name__}({self.base!r}{memory})"

    def build(self, context: Context) -> Operator:
        if not context.memory:
            return context.base
        return bfgs(context.base, *(np.array(context.memory[key]) for key in ("steps", "changes")))

    def learn(self, context: Context, step: Array, change: Array) -> Memory:
        if not is_curved(context.base.layout, step, change):
            if (softer := softening(self.build(context), step, change)) is None:
                return context.memory
            change = softer
        known = cast(dict[str, tuple[Array, ...]], context.memory)
        pair = {"steps": step, "changes": change}
        return {key: (*known.get(key, ()), new)[-self.memory :] for key, new in pair.items()}

    def _joined(self, other: Metric) -> Metric:
        return other if isinstance(other, LBFGS) and other.memory > self.memory else self


class SecondOrder(Metric):
    """a = base + 2·Bᵀ A⁻¹ B, for a state equation A(φ)u = f with B = ∂(A(φ)u)/∂φ.

    A and B are taken from the tape, and A must be symmetric positive definite. With several
    load cases, the terms add up. Each product costs one back-substitution for each of them.
    """

    # It leaves out the negative terms of j'', so it is too stiff, and λ must be free to rise.
    _needs_tangents, _scalings = True, (1.0, PAPERS_SCALINGS[1])

    def build(self, context: Context) -> Operator:
        operator = context.base.plus_action(context.evaluation.state_curvature)
        return replace(operator, likeness=context.evaluation.local_state_curvature)


class Newton(Metric):
    """a = j''(φ) + s·base, with s = 0 wherever the Hessian is positive definite.

    ``base`` also preconditions the Hessian, so it should model the highest derivatives in j.
    """

    _accuracy, _needs_tangents = 1e-3, True

    def build(self, context: Context) -> Operator:
        base, shift = context.base, _shift(context.memory)
        scale = base.scale * (1 + shift)

        def action(v: Array) -> Array:
            # The sparse part is there to precondition, so it is taken out again.
            product = context.evaluation.hessian(v) - scale * base.sparse(v)
            return product + shift * base(v) if shift else product

        return Operator(base.sparse, scale, action=action, damping=max(shift, 1.0))

    def learn(self, context: Context, step: Array, change: Array) -> Memory:
        shift = _shift(context.memory)
        return {"shift": shift / SHIFT_FALL} if shift > SMALLEST_SHIFT else {}

    def retreat(self, memory: Memory) -> Memory | None:
        return {"shift": 1.0} if _shift(memory) < 1 else None

    def stiffen(self, memory: Memory) -> Memory | None:
        shift = max(SHIFT_RISE * _shift(memory), FIRST_SHIFT)
        return {"shift": shift} if shift < LARGEST_SHIFT else None


def _shift(memory: Memory) -> float:
    return cast(float, memory.get("shift", 0.0))
