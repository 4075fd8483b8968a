"""The self-check: the cache against pyadjoint, j' against differences, and j against the model."""

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import Block, Tape, compute_derivative
from pyadjoint.block_variable import BlockVariable

from ...fem.placement import placed
from ...linalg.layout import Array
from ..cache.cache import Cache
from ..graph import Graph
from ..in_step import collective_errors
from ..outputs import has_hooks
from ..report import TapeWarning
from ..wrappers import Unwrapped
from .audit import Audit
from .recording import misfit_of, size
from .slope import LENGTHS, measured_slope, rounding, worst_block
from .solver_error import SAME_RESULT, allowed_difference

if TYPE_CHECKING:
    from ..model import Evaluation

# A slope counts as right to this fraction, which leaves room for the curvature.
SAME_SLOPE = 1e-3
# Differences along a step below this fraction of the control would show its rounding alone.
SMALLEST_STEP = 1e-11
# A point this far along a step is on no kink that the step's ends are on.
INSIDE = 0.382
# A difference in j' is harmless if, over the control's whole size, it moves j by this fraction.
NEGLIGIBLE = 1e-10
# A block is named if it accounts for this fraction of the error in j'.
BLAMED = 0.1
NO_CONTROL = (
    "No control reaches j on the tape, so its derivative is zero. Compute j with annotation on, "
    "from the Function that the Control was made of, and make the Control before you use it. "
    "A shape needs an annotated mesh.coordinates.assign(mesh.coordinates + move)."
)

# The tests that each functional has passed, with the controls and the cache that they were for.
_PASSED: WeakKeyDictionary[BlockVariable, set[object]] = WeakKeyDictionary()


class SelfCheck:
    """Checks one functional, without running its hooks. All ranks come to the same finding.

    Attributes
    ----------
    warnings, notes
        What was found: sure faults of the tape, and all else.
    derivative_fault, tape_fault
        The warning that j' is wrong, and the one that j is not the user's model, or else "".
    evaluations, derivatives
        What that took.
    """

    def __init__(self, functional: Unwrapped, cache: Cache | None) -> None:
        self._functional = functional
        self._space = functional.space
        self._comm = functional.comm
        self._cache = cache
        is_plain = functional.is_plain and functional.ensemble is None
        # Then the run's j' is that of the tape, and nothing else.
        self._is_bare = all(self._comm.allgather(is_plain and not has_hooks(functional.local)))
        self._audit: Audit | None = None
        self._unwatched: list[Graph] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.derivative_fault = self.tape_fault = ""
        self.evaluations = self.derivatives = 0

    def audit(self) -> None:
        """Look for known defects, and compare a replay with the recording."""
        if self._cache is None:
            return
        graph = self._cache.graph
        self._audit = Audit(self._cache)
        self._audit.run()
        self.evaluations += self._audit.evaluations
        for other in self._unwatched:
            self._audit.watch(other)
        self.review()
        is_reached = any(self._comm.allgather(graph.functional in graph.moving))
        if self._functional.is_plain and not is_reached and not self.warnings:
            self._warn([NO_CONTROL])

    def watch(self, graph: Graph) -> None:
        """Look at the parameters of a constraint too: now, or in the audit that is to come."""
        self._unwatched.append(graph)
        if self._audit is not None:
            self._audit.watch(graph)
            self.review()

    def review(self) -> None:
        """Tell of all that holds now, after a callback or the loss of the cache."""
        notes = [] if self._audit is None else list(self._audit.notes)
        if self._cache is not None and self._cache.failure:
            notes.append(f"The cache is given up, since {self._cache.failure}.")
        self.notes += self._new(notes, self.notes)
        self._warn([] if self._audit is None else self._audit.warnings())

    def compare(self, x: Array, typical: Array | None, gradient: Array | None = None) -> None:
        """Compare the cached j with pyadjoint's, and give the cache up if they differ.

        Parameters
        ----------
        typical
            A typical j'. Without it, only j is compared.
        gradient
            The run's j' at x. Without it, x is no iterate, and earlier tests count for nothing.
        """
        cache = self._cache
        audit = self._audit
        test = "j" if typical is None else "j and j'"
        is_due = gradient is None or not self._has_passed(test)
        if is_due and cache and cache.blocks and audit:
            difference = audit.attempt(
                "compare the cache with pyadjoint",
                lambda: self._difference(cache, x, typical, gradient),
            )
            if difference:
                cache.give_up(difference)
            elif difference is not None:
                self._note_pass(test)
        self.review()

    def compare_failure(self, x: Array) -> None:
        """Give the cache up if its solvers fail at x, and pyadjoint's do not."""
        cache = self._cache
        if cache is not None and cache.blocks and self._audit is not None:
            tapes = (cache.tape, cache.tape_without(set(self._sound(True))))
            if not self._is_defined(cache, x, tapes[0]) and self._is_defined(cache, x, tapes[1]):
                cache.give_up("its solvers fail where pyadjoint's do not")
        self.review()

    def _is_defined(self, cache: Cache, x: Array, tape: Tape) -> bool:
        self.evaluations += 1
        with suppress(Exception), collective_errors(cache.graph.comm, "the self-check"):
            cache.replay(self._space.unpack(x), tape)
            return math.isfinite(cache.graph.functional.saved_output)
        return False

    def test_first_step(self, first: "Evaluation", current: "Evaluation") -> None:
        """Test j' by the trapezoidal rule, which is free, and by differences if that fails."""
        step = first.x - current.x
        change = first.value - current.value
        estimate = self._space.layout.dot(first.gradient + current.gradient, step) / 2
        if self._has_passed("slope") and self._is_bare:
            return
        if abs(estimate - change) > SAME_SLOPE * abs(change):
            self.test_slope(first, current, step, change)
        if not self.derivative_fault:
            self._note_pass("slope")

    def test_slope(
        self, first: "Evaluation", current: "Evaluation", step: Array, change: float
    ) -> float | None:
        """Return the `measured_slope` along a step. Warn if j' is wrong inside the step, too."""
        model = current.model
        layout = self._space.layout
        if not layout.any(np.abs(step) > SMALLEST_STEP * np.abs(current.x)):
            return None

        def value_at(x: Array) -> float:
            self.evaluations += 1
            return model.quiet_value(x)

        def measure(start: "Evaluation", direction: Array) -> tuple[float, float | None]:
            slope = layout.dot(start.gradient, direction)
            allowed = SAME_SLOPE * (abs(slope) + abs(change))
            found = measured_slope(
                lambda t: value_at(start.x + t * direction), start.value, slope, allowed
            )
            return slope, found

        claimed, at_start = measure(current, step)
        if at_start in (None, claimed):
            return at_start
        inside = model.at(current.x + INSIDE * step)
        rest = (1 - INSIDE) * step
        claimed, found = measure(inside, rest)
        error = 0.0 if found is None else abs(found - claimed)
        if error <= max(self._comm.allgather(rounding(self._cache))):
            return at_start
        if error > self._allowed_difference() * layout.dot(np.abs(first.gradient), np.abs(rest)):
            self.derivative_fault = (
                f"j' is not the derivative of j: along a step it gives {claimed:.6g}, and "
                f"differences of j give {found:.6g}. {self._culprit(inside.x, rest, error)} "
                "Confirm with taylor_test."
            )
            self._warn([self.derivative_fault])
        return at_start

    def verify(
        self, function: Callable[..., float], first: "Evaluation", current: "Evaluation"
    ) -> None:
        """Compare j with the user's own function, run from the reference coordinates."""
        try:
            with collective_errors(self._comm, "verify"), placed(current.model.reference):
                value = function(*self._space.unpack(current.x))
                if not isinstance(value, int | float | np.floating):
                    raise TypeError(f"verify must return j, not a {type(value).__name__}.")
        except ConvergenceError:
            value = math.nan
        true = self._comm.bcast(float(value))
        start, taped = (point.value / self._functional.scale for point in (first, current))
        # If j = ‖r‖² has fallen far, an error e of the state changes it by 2‖r‖e + e².
        scale = abs(taped) + math.sqrt(abs(taped * start)) + SAME_RESULT * abs(start)
        difference = abs(true - taped)
        if not difference <= SAME_RESULT * scale:
            if not difference <= self._allowed_difference() * scale:
                self.tape_fault = (
                    f"The tape is not the model that was run: it gives j = {taped:.10g} where the "
                    f"function given as verify gives {true:.10g}. Look for a step that is not "
                    "taped, such as DirichletBC.apply, a write to dat.data, a subset of assign, "
                    "or the solver of project. Use annotated operations."
                )
                self._warn([self.tape_fault])

    def _allowed_difference(self) -> float:
        cache = self._cache
        found = None
        if cache is not None and cache.inputs is not None:
            audit = self._audit or Audit(cache)
            found = audit.attempt("measure the solvers", lambda: allowed_difference(cache.graph))
        return max(self._comm.allgather(found or SAME_RESULT))

    def _culprit(self, x: Array, step: Array, error: float) -> str:
        cache = self._cache
        if any(self._comm.allgather(not cache or cache.is_scheduled)) or not cache:
            return "On a tape without a checkpoint schedule, this check also names the block."
        self.evaluations += 2
        self.derivatives += 1
        points = (self._space.unpack(x), self._space.unpack(x + LENGTHS[0] * step))
        audit = self._audit or Audit(cache)
        worst = audit.attempt("name the block", lambda: worst_block(cache, *points))
        lost, name = max(self._comm.allgather(worst or (math.inf, "a block that fails nearby")))
        if abs(self._functional.scale) * lost < BLAMED * error * LENGTHS[0]:
            return "No block is at fault, so check the functional's hooks and methods."
        return (
            f"The error enters at {name}. If its form is no polynomial, give it a dx(degree=…), "
            "or its derivative gets another quadrature. Otherwise write that step in another way."
        )

    def _sound(self, is_for_value: bool) -> list[Block]:
        """Return the cached blocks for which pyadjoint is a judge: those without a defect."""
        assert self._cache is not None and self._audit is not None
        defects = (d for d in self._audit.defects if d.spoils_value or not is_for_value)
        mended = {defect.block for defect in defects if defect.is_mended}
        return [b for b in self._cache.graph.feeding if b in self._cache.blocks and b not in mended]

    def _sample(self, cache: Cache, is_for_value: bool) -> set[Block]:
        """Return the last of each group of blocks that run the same code on the same form."""
        last = {}
        for block in self._sound(is_for_value):
            cached = cache.blocks[block]
            last[cached.kind, id(cached.template), len(block.get_dependencies())] = block
        return set(last.values())

    def _difference(
        self, cache: Cache, x: Array, typical: Array | None, gradient: Array | None
    ) -> str:
        graph = cache.graph
        values = self._space.unpack(x)
        ours = theirs = float(cache.evaluate(values))
        if typical is not None and (gradient is None or not self._is_bare):
            gradient = self._gradient(cache, cache.tape)
        sample = self._sample(cache, True)
        with cache.replaying(), cache.bare.marked_controls():
            # A block can be compared in place, unless its inputs are dropped or on the move.
            blocks = (block for block in graph.blocks if block in sample)
            is_alike = not (cache.is_scheduled or graph.moved) and all(
                size(graph, misfit_of(graph, block)) <= SAME_RESULT for block in blocks
            )
        if not is_alike:
            self.evaluations += 1
            cache.replay(values, cache.tape_without(sample))
            theirs = float(graph.functional.saved_output)
        scale = abs(theirs) + abs(float(cache.functional))
        errors = [(abs(ours - theirs), scale, f"j = {ours:.10g} for pyadjoint's {theirs:.10g}")]
        if typical is not None and gradient is not None:
            their_gradient = self._gradient(cache, cache.tape_without(self._sample(cache, False)))
            vectors = np.abs([gradient - their_gradient, their_gradient, typical])
            for part in map(self._space.entries_of, range(len(values))):
                misfit, *sizes = self._space.comm.allreduce(vectors[:, part].sum(axis=1))
                if misfit != 0 and not 0 < misfit * size(graph, x[part]) <= NEGLIGIBLE * scale:
                    text = f"a j' that is off pyadjoint's by {misfit / sum(sizes):.1e} of its size"
                    errors.append((misfit, sum(sizes), text))
        errors = [error for error in errors if not error[0] <= SAME_RESULT * error[1]]
        if errors and cache.is_scheduled:
            cache.replay(values, cache.tape_without(sample))
        allowed = allowed_difference(graph) if errors else SAME_RESULT
        return next((f"it gives {text}" for e, of, text in errors if not e <= allowed * of), "")

    def _gradient(self, cache: Cache, tape: Tape) -> Array:
        self.derivatives += 1
        with cache.replaying():
            return self._space.pack(compute_derivative(cache.functional, cache.controls, tape))

    def _key(self, test: str) -> object:
        assert self._cache is not None
        return test, tuple(map(id, self._cache.graph.controls)), self._cache.is_on

    def _has_passed(self, test: str) -> bool:
        cache = self._cache
        passed = cache and self._key(test) in _PASSED.get(cache.graph.functional, ())
        return all(self._comm.allgather(passed))

    def _note_pass(self, test: str) -> None:
        if self._cache is not None:
            _PASSED.setdefault(self._cache.graph.functional, set()).add(self._key(test))

    def _warn(self, texts: Iterable[str]) -> None:
        for text in self._new(texts, self.warnings):
            self.warnings.append(text)
            warnings.warn(text, TapeWarning, stacklevel=2)

    def _new(self, texts: Iterable[str], known: list[str]) -> list[str]:
        """Return what any rank has found, since the members of an ensemble have their own tapes."""
        found = (text for own in self._comm.allgather(list(texts)) for text in own)
        return [text for text in dict.fromkeys(found) if text not in known]
