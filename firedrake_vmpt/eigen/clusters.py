"""The subproblem's model of eigenvalues that are close, where the sorted values have kinks.

To first order, the eigenvalues of a cluster after a step v are those of the small matrix

    A(v) = diag(λ) + ⟨G, v⟩,   with  Gᵢⱼ = (a' - λm')(φᵢ, φⱼ).

Let the objective or a limit have the slopes hᵢ in the λᵢ. Where these rise with i, as they do for
-λ₁, its model Σ hᵢ·λᵢ(A) is convex: it is the largest ⟨U, A⟩ over all rotations U of diag(h). Each
U is a cutting plane, and the subproblem gets as many as its accuracy needs. Their multipliers add
up to that of the semidefinite constraint, so a step of 0 proves a KKT point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable
from scipy.linalg import polar

from ..fem.values import entries
from ..linalg.layout import Array, round_off
from ..method.direction import MOST_PIECES, Direction, Solve, Subproblem
from ..method.line_search import MOST_CHANGE
from ..method.nonsmooth import MINIMAX, Minimax
from ..method.reason import Reason
from ..method.settings import NEAR
from ..problem.problem import SmoothPoint
from ..problem.term import PointTerm, Term
from ..subproblem.projection import DiagonalProjection
from ..subproblem.quadratic import Status
from ..tape.graph import arithmetic_slopes
from ..tape.model import Model
from ..tape.outputs import Output
from .uses import Use, has_hidden_use, uses

# Eigenvalues within this factor of each other may meet in a step.
CLOSE = 1.1
# The model has at most so many modes beyond those that were asked for.
MOST_EXTRA = 5
CUTS = "cuts"
UNMODELLED = (
    "Two eigenvalues coincide, so the run cannot tell if that kink is all that holds it. If a "
    "limit is missed, check that it can be met. To part the two, start where they differ. Use "
    "eigenvalues by arithmetic alone, in j or a Limit without hooks, and without an ensemble."
)


class Mode(NamedTuple):
    """λ, φ, and m(φ, ·)."""

    value: float
    function: fd.Function
    dual: fd.Function


class Slot(NamedTuple):
    """A mode, with its block, an output on that block's tape, and its eigenvalue's variable."""

    block: Any
    output: Output
    mode: Mode
    variable: BlockVariable


class Cut(NamedTuple):
    """The linearisation of a function, plus ⟨``turn``, A(v)⟩, where turn = U - diag(``slopes``).

    The function is ``side`` times the subproblem's row ``place``, or for 0 that piece of j.
    """

    place: int
    side: int
    slopes: Array
    turn: Array


class ClusterTerm(Term):
    """Its features are the blocks of `eigenvalues` on the problem's tapes."""

    name = "eigenvalues"
    position = 1.5  # It adds pieces to those of a Maximum.

    def __init__(self, features: Sequence[Any], model: Model, box: object) -> None:
        self.features = list(features)
        is_read = model.functional.is_plain and not model.is_scheduled
        is_read &= model.cache.graph.functional in model.cache.graph.moving
        self.j = [Output(model, model.cache.bare, "j", model.functional.scale)] if is_read else []
        for block in features:
            block.is_differentiated = False

    def at(self, point: SmoothPoint) -> PointTerm:
        return _ClustersAtPoint(self, point)


class _ClustersAtPoint(PointTerm):
    suits_asymptotes = True

    def __init__(self, term: ClusterTerm, point: SmoothPoint) -> None:
        self._term = term
        self._point = point
        self._layout = point.problem.admissible.layout
        self._pairs: dict[tuple[int, int], Array] = {}
        self._active: list[Cut] = []

    def solve(self, subproblem: Subproblem, inner: Solve) -> Direction:
        """Add the deepest cuts, until the model errs by little beside what the step gains."""
        cuts = self._linearisations
        if not cuts:
            return inner(subproblem)
        gaps = self._minimax(subproblem).gaps
        slacks = {n: _limit(subproblem, c) if c.side else gaps[c.place] for n, c in enumerate(cuts)}
        self._active = [
            c for n, c in enumerate(cuts) if slacks[n] <= NEAR * abs(c.slopes) @ self._values
        ]
        work = 0
        for _ in range(MOST_PIECES):
            found = self._solve_with(cuts, subproblem, inner)
            work += found.work
            missing = list(self._missing(subproblem, found)) if found.is_finished else []
            if not missing:
                return replace(found, work=work)
            cuts = cuts + missing
        return replace(found, work=work, status=Status.INEXACT)

    def lagrangian_gradient(self, gradient: Array, direction: Direction) -> Array:
        """Turn U with the modes, so that y has none of the curvature that the model holds."""
        if CUTS not in direction.term_multipliers:
            return gradient
        before, pairs = direction.term_multipliers[CUTS]
        diagonal = np.diag(sum(multiplier * cut.slopes for cut, multiplier in pairs))
        total = diagonal + sum(multiplier * cut.turn for cut, multiplier in pairs)
        rotation = np.eye(len(diagonal))
        for run in _runs(before._after(direction.step)[1]):
            if all(self._slots[run]) and total[run].any():
                duals = np.array([entries(slot.mode.dual) for slot in before._slots[run]])
                shapes = np.array([entries(slot.mode.function) for slot in self._slots[run]])
                overlap = self._slots[run.start].mode.function.comm.allreduce(duals @ shapes.T)
                rotation[run, run] = polar(overlap)[0]
        return gradient + self._combined(rotation.T @ total @ rotation - diagonal)

    def kink_normals(self, direction: Direction) -> Sequence[Array]:
        _, pairs = direction.term_multipliers.get(CUTS, (None, ()))
        return [self._combined(cut.turn) for cut, factor in pairs if factor > 0 and cut.turn.any()]

    def failure(self, reason: Reason) -> tuple[Reason, str] | None:
        """Without its model, a kink can pass for a minimum, of j or of the violation."""
        if not (reason.converged or reason is Reason.INFEASIBLE):
            return None
        problem = self._point.problem
        problem.model.settle(self._point.evaluation)
        used = [n for cut in self._linearisations for n in np.flatnonzero(cut.slopes)]
        # The restoration, which is what finds a problem infeasible, has no model of clusters.
        modelled = {self._slots[n].block for n in used} if reason.converged else set()
        is_unsure = self._is_on_a_ridge()
        for block in self._term.features:
            values = [mode.value for mode in block.modes[: block.count + 1]]
            if block.is_differentiated and np.any(np.diff(np.log(values)) < NEAR):
                is_unsure |= block not in modelled
                is_unsure |= has_hidden_use(block, problem, self._uses, bool(self._term.j))
        if problem.model.functional.comm.allreduce(is_unsure):
            return Reason.STALLED, UNMODELLED
        return None

    @cached_property
    def _uses(self) -> list[Use]:
        return uses(self._point, self._term.j)

    @cached_property
    def _slots(self) -> list[Any]:
        """Each block's, padded with None so that all iterates agree and no cluster spans two."""
        outputs = [own for use in self._uses for own, _ in use.numbers if own.seeds]
        slots: list[Slot | None] = []
        for block in self._term.features:
            if readers := [own for own in outputs if block in own.cache.graph.positions]:
                output = max(readers, key=lambda own: len(own.cache.controls))
                output.value(self._point.x)
                variables = block.get_outputs()[: block.count] + [BlockVariable(None)] * MOST_EXTRA
                slots += [
                    Slot(block, output, *p) for p in zip(block.modes, variables, strict=False)
                ]
                slots += [None] * (block.count + MOST_EXTRA + 1 - len(block.modes))
        return slots

    def _is_on_a_ridge(self) -> bool:
        """Tell whether active functions have only concave kinks at some double eigenvalue."""
        slopes = np.array([cut.slopes for cut in self._active] or [0 * self._values])
        rises = np.diff(slopes)
        is_double = self._is_close & (np.diff(self._values) < NEAR * self._values[1:])
        falls = np.any(rises < -NEAR * np.abs(slopes[:, 1:]), axis=0)  # More than a smooth sum's.
        return bool(np.any(is_double & falls & ~np.any(rises > 0, axis=0)))

    @cached_property
    def _values(self) -> Array:
        return np.array([slot.mode.value if slot else 0.0 for slot in self._slots])

    @property
    def _is_close(self) -> Array:
        return (0 < self._values[1:]) & (self._values[1:] <= CLOSE * self._values[:-1])

    @cached_property
    def _linearisations(self) -> list[Cut]:
        """Those of the functions that depend on an eigenvalue, if any two are close."""
        variables = [slot.variable if slot else BlockVariable(None) for slot in self._slots]
        cuts = []
        for place, side, sums in self._uses if self._is_close.any() else ():
            slopes = np.zeros(len(variables))
            for output, seeds in sums:
                blocks = output.cache.graph.computing(dict(seeds))
                slopes += (side or 1) * np.array(arithmetic_slopes(blocks, seeds, variables))
            cuts += [Cut(place, side, slopes, np.diag(0 * slopes))] if np.any(slopes) else []
        return cuts

    def _pair(self, i: int, j: int) -> Array:
        """Return Gᵢⱼ, for the cost of one reverse sweep."""
        i, j = sorted((i, j))
        if (i, j) not in self._pairs and self._slots[j]:
            block, output, first, _ = self._slots[i]
            output.value(self._point.x)
            seeds = block.pair_seeds(first, self._slots[j].mode, output.cache.graph.moving)
            self._pairs[i, j] = output.pull_back(self._point.x, list(seeds))
        return self._pairs.get((i, j), 0 * self._point.x)

    def _combined(self, matrix: Array) -> Array:
        terms = (matrix[i, j] * self._pair(i, j) for i, j in np.argwhere(matrix))
        return sum(terms, np.zeros_like(self._point.x))

    def _solve_with(self, cuts: list[Cut], subproblem: Subproblem, inner: Solve) -> Direction:
        """Solve, and add each cut's multiplier to that of its function."""
        plain = self._linearisations
        on_rows = [cut for cut in cuts[len(plain) :] if cut.side]
        on_pieces = [cut for cut in cuts[len(plain) :] if not cut.side]
        found = inner(self._with_pieces(self._with_rows(subproblem, on_rows), on_pieces))
        multipliers, of_rows = np.split(found.multipliers.copy(), [len(subproblem.steps.rows)])
        every = found.term_multipliers.get(MINIMAX, np.ones(1)).copy()
        weights, of_pieces = np.split(every, [len(every) - len(on_pieces)])
        own = [c.side * multipliers[c.place] if c.side else weights[c.place] for c in plain]
        slope = found.slope
        for cut, multiplier in zip(on_rows, of_rows, strict=True):
            multipliers[cut.place] += cut.side * multiplier
            slope -= multiplier * self._layout.dot(self._combined(cut.turn), found.step)
        np.add.at(weights, [cut.place for cut in on_pieces], of_pieces)
        factors = np.maximum([*own, *of_rows, *of_pieces], 0.0)
        ours = {
            MINIMAX: weights,
            CUTS: (self, list(zip(plain + on_rows + on_pieces, factors, strict=True))),
        }
        ours = {**found.term_multipliers, **ours}
        return replace(found, slope=slope, multipliers=multipliers, term_multipliers=ours)

    def _minimax(self, subproblem: Subproblem) -> Minimax:
        x = self._point.x
        alone = Minimax(self._layout, x, np.zeros(1), lambda: np.zeros((1, len(x))))
        return next((term for term in subproblem.terms if isinstance(term, Minimax)), alone)

    def _with_pieces(self, subproblem: Subproblem, cuts: list[Cut]) -> Subproblem:
        if not cuts:
            return subproblem
        old = self._minimax(subproblem)
        values = [*-old.gaps, *(np.diag(c.turn) @ self._values - old.gaps[c.place] for c in cuts)]
        rows = np.vstack(
            [old.gradients, *(self._combined(c.turn) + old.gradients[c.place] for c in cuts)]
        )
        new = Minimax(self._layout, self._point.x, np.array(values), lambda: rows)
        gradient = subproblem.gradient + (rows.mean(axis=0) - old.gradients.mean(axis=0))
        terms = [new, *(term for term in subproblem.terms if term is not old)]
        return replace(subproblem, gradient=gradient, terms=terms)

    def _with_rows(self, subproblem: Subproblem, cuts: list[Cut]) -> Subproblem:
        """Add the cuts, and halve the progress that the limits ask for until some step makes it."""
        if not cuts:
            return subproblem
        steps = subproblem.steps
        rows = np.array([self._combined(c.turn) + c.side * steps.rows[c.place] for c in cuts])
        upper = np.array([_limit(subproblem, c) - np.diag(c.turn) @ self._values for c in cuts])
        steps = steps.with_more_rows(rows, -np.inf, upper)
        zero = np.zeros_like(subproblem.gradient)
        for fraction in [*0.5 ** np.arange(-np.log2(NEAR)), 0.0]:
            lower = np.minimum(steps.row_lower, fraction * np.maximum(steps.row_lower, 0))
            upper = np.maximum(steps.row_upper, fraction * np.minimum(steps.row_upper, 0))
            relaxed = replace(steps, row_lower=lower, row_upper=upper)
            found = DiagonalProjection(relaxed.reduced(), subproblem.operator.diagonal)(zero, zero)
            if found.is_admissible:
                break
        return replace(subproblem, steps=relaxed, feasible_step=steps.prolong(found.x))

    def _after(self, v: Array) -> tuple[Array, Array]:
        """Return A(v), and which neighbours in it may meet. L-BFGS learns the rest."""
        changes = np.zeros((len(self._values),) * 2)
        is_used = np.any([cut.slopes for cut in self._linearisations], axis=0)
        for run in (r for r in _runs(self._is_close) if r.stop > r.start + 1 and is_used[r].any()):
            for i, j in product(range(run.start, run.stop), repeat=2):
                changes[i, j] = self._layout.dot(self._pair(i, j), v)
        reach = np.linalg.norm(changes, axis=1)
        reach = MOST_CHANGE * np.maximum(reach[1:], reach[:-1]) + NEAR * self._values[1:]
        return np.diag(self._values) + changes, self._is_close & (np.diff(self._values) <= reach)

    def _missing(self, subproblem: Subproblem, found: Direction) -> Iterator[Cut]:
        """Yield the deepest cut of each function whose model the step exceeds too much."""
        v = found.step
        _, pairs = found.term_multipliers[CUTS]
        matrix, may_meet = self._after(v)
        minimax = self._minimax(subproblem)
        pieces = self._layout.sum(minimax.gradients @ v) - minimax.gaps
        rows = subproblem.steps.row_values(v)

        def height(cut: Cut) -> float:
            linear = cut.side * rows[cut.place] if cut.side else pieces[cut.place]
            return linear + np.vdot(cut.turn, matrix)

        top = max([pieces.max(), *(height(cut) for cut, _ in pairs if not cut.side)])
        weighted_size = sum(
            multiplier * np.abs(cut.slopes) @ self._values for cut, multiplier in pairs
        )
        gain = self._layout.dot(v, subproblem.operator(v)) / subproblem.scaling
        allowed = max(
            subproblem.accuracy * gain / weighted_size if weighted_size else 0.0, round_off(1.0)
        )
        for plain in self._linearisations:
            axes = np.eye(len(matrix))
            for run in _runs(may_meet & (np.diff(plain.slopes) >= 0)):
                axes[run, run] = np.linalg.eigh(matrix[run, run])[1]
            turn = (axes * plain.slopes) @ axes.T - np.diag(plain.slopes)
            cut = Cut(plain.place, plain.side, plain.slopes, turn)
            known = [height(other) for other, _ in pairs if other.slopes is cut.slopes]
            excess = height(cut) - max(*known, _limit(subproblem, cut) if cut.side else top)
            if excess > allowed * np.abs(cut.slopes) @ self._values:
                yield cut


def _limit(subproblem: Subproblem, cut: Cut) -> float:
    steps = subproblem.steps
    return steps.row_upper[cut.place] if cut.side > 0 else -steps.row_lower[cut.place]


def _runs(is_linked: Array) -> list[slice]:
    """Split a sequence wherever an item is not linked to the next."""
    ends = [0, *(np.flatnonzero(~is_linked) + 1).tolist(), len(is_linked) + 1]
    return [slice(*pair) for pair in pairwise(ends)]
