"""How the objective and the limits use the eigenvalues, and whether the model of clusters sees it.

That model needs each function's slopes in the eigenvalues, which only arithmetic on numbers gives.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compat import ARITHMETIC_BLOCK, kind_of
from ..problem.problem import SmoothPoint, TapedProblem
from ..risk.term import RiskTerm
from ..tape.outputs import Output, Seeds
from ..terms.pointwise import Pointwise

# A weighted sum of taped numbers. Each tape has an output, and the weights are its seeds.
Sum = list[tuple[Output, Seeds]]


class Use(NamedTuple):
    """A function: ``side`` times the subproblem's row ``place``, or for 0 that piece of j."""

    place: int
    side: int
    numbers: Sum


def uses(point: SmoothPoint, j: Sequence[Output]) -> list[Use]:
    """Return each piece of the objective and each limit. ``j`` is empty if it cannot be read."""
    problem = point.problem
    if problem.model.functional.ensemble:
        return []
    terms = {term.name: term for term in problem.terms}
    pieces = [[(output, output.seeds) for output in j]]
    if "maximum" in terms:
        pieces += _sums(terms["maximum"], point)
    if "risk" in terms:  # It stands in place of j. One in a Limit has a number after its name.
        pieces = _sums(terms["risk"], point)
    found = [Use(place, 0, numbers) for place, numbers in enumerate(pieces)]
    for given, function in zip(problem.constraints.nonlinear, problem.nonlinear, strict=True):
        for row, numbers in enumerate(_sums(function.term or function, point)):
            sides = np.array([-1, 1])[np.isfinite([function.lower[row], function.upper[row]])]
            found += [Use(problem.first_row(given) + row, side, numbers) for side in sides]
    return found


def has_hidden_use(
    block: Any, problem: TapedProblem, known: Sequence[Use], is_j_read: bool
) -> bool:
    """Tell whether an eigenvalue also enters a form, a `Pointwise` or a functional with hooks."""
    own_graph = problem.model.cache.graph
    outputs = [output for use in known for output, _ in use.numbers]
    unread = [output.cache.graph for output in outputs if not output.seeds]
    if any(block in graph.feeding for graph in unread + ([] if is_j_read else [own_graph])):
        return True
    for graph in {own_graph, *(output.cache.graph for output in outputs)}:
        numbers = set(block.get_outputs()[: block.count])
        for reader in graph.blocks:
            if not numbers.isdisjoint(reader.get_dependencies()):
                if kind_of(reader) != ARITHMETIC_BLOCK:
                    return True
                numbers.update(reader.get_outputs())
        if not numbers.isdisjoint(_limited_pointwise(problem)):
            return True
    return False


def _sums(owner: Any, point: SmoothPoint) -> list[Sum]:
    if not isinstance(owner, RiskTerm):
        return [[(output, output.seeds)] for output in owner.outputs]
    weights = owner.sign * owner.smoothed(owner.cases.values(point.x))[1]
    return [[(first, owner.cases.seeds(first, weights)) for first in owner.outputs]]


def _limited_pointwise(problem: TapedProblem) -> Iterator[object]:
    for feature in (feature for term in problem.terms for feature in term.features):
        if isinstance(feature, Pointwise):
            yield from (quantity.block_variable for quantity in feature.quantities)
