"""Tests j' against finite differences of j, and finds the block whose derivative is wrong."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from pyadjoint.block_variable import BlockVariable

from ...fem.controls import Value
from ...linalg.layout import EPSILON, Array
from ..cache.cache import Cache
from .recording import numbers_of

# The first suits most functions. The others cover strong curvature, and noise.
LENGTHS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-3, 1e-2, 1e-1)
# Quotients have settled once they differ by less than this fraction of their distance to the slope.
SETTLED = 0.1


def measured_slope(
    along: Callable[[float], float], value: float, slope: float, allowed: float
) -> float | None:
    """Return ``slope`` if a quotient (along(t) - value)/t is within ``allowed`` of it.

    Otherwise return the limit of the quotients, or None if they do not settle, as under noise.
    """
    quotients = {}
    for length in LENGTHS:
        quotient = (along(length) - value) / length
        distance = abs(quotient - slope)
        if distance <= allowed:
            return slope
        if math.isfinite(quotient) and EPSILON * abs(value) / length < SETTLED * distance:
            quotients[length] = quotient
    ordered = [quotients[length] for length in sorted(quotients)]
    for three in zip(ordered, ordered[1:], ordered[2:], strict=False):
        if max(three) - min(three) <= SETTLED * min(abs(quotient - slope) for quotient in three):
            return three[1]
    return None


def rounding(cache: Cache | None) -> float:
    """Return ε·Σ|x·∂j/∂x| over the tape's numbers x: what their rounding may change j by."""
    variables = cache.graph.variables if cache else []
    numbers = (v for v in variables if isinstance(v.output, float) and v.adj_value is not None)
    return EPSILON * float(sum(abs(v.saved_output * v.adj_value) for v in numbers))


def worst_block(cache: Cache, point: Sequence[Value], nearby: Sequence[Value]) -> tuple[float, str]:
    """Return the largest part of j(nearby) - j(point) that a block's adjoint loses, and its name.

    Let δ be the change of each variable. A reverse sweep through right blocks keeps the sum of
    ⟨adjoint, δ⟩ over the variables that are yet to be passed on.
    """
    graph = cache.graph
    cache.evaluate(nearby)
    moved = {variable: numbers_of(variable.saved_output) for variable in graph.variables}
    cache.evaluate(point)
    cache.tape.reset_variables()
    graph.functional.adj_value = 1.0
    terms = {graph.functional: _product(graph.functional, moved)}
    total = terms[graph.functional]
    first = None
    worst = (0.0, "")
    dependents = cache.tape.marked_control_dependents(cache.controls)
    with cache.replaying(), dependents, cache.bare.marked_controls():
        for block in reversed(graph.blocks):
            cache.replayer(block).evaluate_adj(markings=True)
            for variable in set(block.get_outputs()).difference(graph.controls):
                terms.pop(variable, None)
            terms |= {variable: _product(variable, moved) for variable in block.get_dependencies()}
            # A boundary condition has no δ, so its block is judged with the solve.
            first = first or block
            now = sum(terms.values())
            if np.isfinite(now):
                worst = max(worst, (abs(now - total), graph.name(first)))
                total = now
                first = None
    return worst


def _product(variable: BlockVariable, moved: dict[BlockVariable, Array | None]) -> float:
    if variable.adj_value is None:
        return 0.0
    value = variable.saved_output
    adjoint = numbers_of(variable.adj_value)
    there = moved[variable]
    if adjoint is None or there is None:
        return np.nan
    is_unlike = len(adjoint) != len(there)
    if is_unlike if isinstance(value, float) else value.comm.allreduce(is_unlike):
        return np.nan
    product = float(adjoint @ (there - numbers_of(value)))
    return product if isinstance(value, float) else value.comm.allreduce(product)
