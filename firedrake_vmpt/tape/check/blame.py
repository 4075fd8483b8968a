"""Finds the block whose derivative differences of the tape's values contradict."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable
from pyadjoint.drivers import marked_controls

from ...fem.controls import Value
from ...fem.values import entries
from ...linalg.layout import Array
from ..cache.cache import Cache


def blame(cache: Cache, point: Sequence[Value], nearby: Sequence[Value]) -> tuple[str, float]:
    """Return the name of the worst block, and the part of j(nearby) - j(point) that it loses.

    Let δ be the change of each variable. A reverse sweep through right blocks keeps the sum of
    ⟨adjoint, δ⟩ over the variables that are yet to be passed on.
    """
    graph, tape = cache.graph, cache.tape
    cache.evaluate(nearby)
    moved = {variable: _numbers(variable.saved_output) for variable in graph.variables}
    cache.evaluate(point)
    tape.reset_variables()
    graph.functional.adj_value = 1.0
    shares = {graph.functional: _share(graph.functional, moved)}
    total, first, worst = shares[graph.functional], None, ("", 0.0)
    with cache.replaying(), tape.marked_control_dependents(cache.controls):
        with marked_controls(cache.controls):
            for block in reversed(graph.blocks):
                cache.stand_ins.get(block, block).evaluate_adj(markings=True)
                for variable in set(block.get_outputs()).difference(graph.controls):
                    shares.pop(variable, None)
                shares |= {v: _share(v, moved) for v in block.get_dependencies()}
                # A boundary condition has no δ, so its block is judged with the solve.
                first = first or block
                if np.isfinite(now := sum(shares.values())):
                    worst = max(worst, (graph.name(first), abs(now - total)), key=lambda w: w[1])
                    total, first = now, None
    return worst


def _numbers(value: object) -> Array | None:
    value = getattr(value, "coordinates", value)
    if isinstance(value, fd.Function | fd.Cofunction):
        return entries(value)
    return np.array([value]) if isinstance(value, float) else None


def _share(variable: BlockVariable, moved: dict[BlockVariable, Array | None]) -> float:
    if variable.adj_value is None:
        return 0.0
    value, adjoint, there = variable.saved_output, _numbers(variable.adj_value), moved[variable]
    if adjoint is None or there is None or len(adjoint) != len(there):
        return np.nan
    share = float(adjoint @ (there - _numbers(value)))
    return share if isinstance(value, float) else value.comm.allreduce(share)
