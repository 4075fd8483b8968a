"""The self-check: the cache against pyadjoint, and j' against differences of j."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import Tape, compute_derivative

from ...linalg.layout import Array
from ...method.differences import LENGTHS, SAME_SLOPE, measured_slope
from ..cache.cache import Cache
from ..graph import Graph
from ..report import TapeWarning
from ..wrappers import Unwrapped
from .audit import NO_CONTROL, Audit
from .blame import blame
from .recording import SAME_RESULT, allowed_error

# A point this far along a step is on no kink that the step's ends are on.
INSIDE = 0.382
# A difference in j' is harmless if, over the control's whole size, it moves j by this share.
NEGLIGIBLE = 1e-10
# A block is named if it accounts for this share of the error in j'.
BLAMED_SHARE = 0.1


class SelfCheck:
    """Checks one functional, without running its hooks. All ranks reach the same verdict.

    Attributes
    ----------
    warnings, notes
        What was found: sure faults of the tape, and all else.
    evaluations, derivatives
        What that took.
    """

    def __init__(self, functional: Unwrapped, cache: Cache | None) -> None:
        self._functional, self._space, self._cache = functional, functional.space, cache
        self._comm = functional.comm
        self._audit: Audit | None = None
        self.error = max(self._comm.allgather(allowed_error(cache) if cache else SAME_RESULT))
        self._unwatched: list[Graph] = []
        self._unjudged, self.has_audited = "", False
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.evaluations = self.derivatives = 0

    def audit(self) -> None:
        """Look for known defects, and compare a replay with the recording."""
        self.has_audited = True
        if (cache := self._cache) is None:
            return
        self._audit = audit = Audit(cache)
        audit.look_at_parameters(self._unwatched)
        self.evaluations += audit.evaluations
        self.note(audit.notes)
        is_reached = any(self._comm.allgather(cache.graph.functional in cache.graph.moving))
        is_cut_off = self._functional.is_plain and not is_reached
        self._warn(audit.warnings() or [NO_CONTROL] * is_cut_off)

    def watch(self, graph: Graph) -> None:
        """Look at the parameters of a constraint too: now, or in the audit that is to come."""
        self._unwatched.append(graph)
        if self._audit is not None:
            self._audit.look_at_parameters([graph])
            self.look_at_parameters()

    def look_at_parameters(self) -> None:
        """Warn of what a callback has changed in vain."""
        if self._audit is not None:
            self._audit.look_at_parameters()
            self.note(self._audit.notes)
            self._warn(self._audit.warnings())

    def compare(self, x: Array, gradient_scale: Array | None) -> bool:
        """Compare the cache with pyadjoint, and give it up if they differ. Return whether so.

        Parameters
        ----------
        gradient_scale
            A typical j'. Without it, only j is compared.
        """
        cache, difference = self._cache, ""
        if cache is not None and cache.stand_ins and self._audit is not None:
            try:
                difference = self._difference(cache, self._audit, x, gradient_scale)
            except ConvergenceError:
                difference = "pyadjoint's own solvers fail where the cache's do not"
        self.note(filter(None, [self._unjudged]))
        differences = [text for text in self._comm.allgather(difference) if text]
        if differences and cache is not None and self._audit is not None:
            cache.give_up(differences[0])
            self.note([f"The cache is given up, since {differences[0]}."])
            self._warn(self._audit.warnings())
        return bool(differences)

    def test_slope(
        self,
        x: Array,
        value: float,
        step: Array,
        rise: float,
        value_at: Callable[[Array], float],
        slope_at: Callable[[Array], float],
    ) -> float | None:
        """Return the `measured_slope` from x along a step. Warn if it is wrong inside, too."""

        def measure(point: Array, value: float, share: float) -> tuple[float, float | None]:
            slope = share * slope_at(point)
            allowed = (SAME_SLOPE + self.error) * (abs(slope) + abs(rise))
            return slope, measured_slope(
                lambda t: counted(point + t * share * step), value, slope, allowed
            )

        def counted(point: Array) -> float:
            self.evaluations += 1
            return value_at(point)

        claimed, at_x = measure(x, value, 1.0)
        if at_x not in (None, claimed):
            inside = x + INSIDE * step
            claimed, found = measure(inside, counted(inside), 1 - INSIDE)
            if found is not None and found != claimed:
                culprit = self._culprit(inside, (1 - INSIDE) * step, abs(found - claimed))
                text = (
                    f"j' is not the derivative of j: along a step it gives {claimed:.6g}, and "
                    f"differences of j give {found:.6g}. {culprit} Confirm with taylor_test."
                )
                self._warn([text])
        return at_x

    def _culprit(self, x: Array, step: Array, error: float) -> str:
        cache, length = self._cache, LENGTHS[0]
        if any(self._comm.allgather(cache is None or cache.is_scheduled)) or cache is None:
            return "On a tape without a checkpoint schedule, this check also names the block."
        self.evaluations, self.derivatives = self.evaluations + 2, self.derivatives + 1
        try:
            name, lost = blame(cache, self._space.unpack(x), self._space.unpack(x + length * step))
        except ConvergenceError:  # The other members of an ensemble wait for an answer.
            name, lost = "a solve that fails near this point", np.inf
        name, lost = max(self._comm.allgather((name, lost)), key=lambda worst: worst[1])
        if abs(self._functional.scale) * lost < BLAMED_SHARE * error * length:
            return "No block is at fault, so check the functional's hooks and methods."
        return (
            f"The error enters at {name}. If its form is no polynomial, give it a dx(degree=…), "
            "or its derivative gets another quadrature. Otherwise write that step in another way."
        )

    def note(self, texts: Iterable[str]) -> None:
        self.notes += self._new(texts, self.notes)

    def _warn(self, texts: Iterable[str]) -> None:
        for text in self._new(texts, self.warnings):
            self.warnings.append(text)
            warnings.warn(text, TapeWarning, stacklevel=2)

    def _new(self, texts: Iterable[str], known: list[str]) -> list[str]:
        """Return what any rank has found, since the members of an ensemble have their own tapes."""
        found = (text for share in self._comm.allgather(list(texts)) for text in share)
        return [text for text in dict.fromkeys(found) if text not in known]

    def _difference(self, cache: Cache, audit: Audit, x: Array, scale: Array | None) -> str:
        """Where the cache mends a defect, pyadjoint is no judge, so the stand-in stays in."""
        values, graph = self._space.unpack(x), cache.graph
        mended = [d for d in audit.defects if d.is_mended and d.block in cache.stand_ins]
        in_value, in_slope = {d.block for d in mended if d.spoils_value}, {d.block for d in mended}
        forward = cache.tape_with(in_value)
        reverse = forward if in_slope == in_value else cache.tape_with(in_slope)
        ours = float(cache.evaluate(values))
        our_gradient = None if scale is None else self._gradient(cache, cache.tape)
        cache.replay(values, forward)
        theirs = float(graph.functional.saved_output)
        their_gradient = None if scale is None else self._their_gradient(cache, reverse)
        self.evaluations += 1
        size = abs(theirs) + abs(float(cache.functional))
        if not abs(ours - theirs) <= self.error * size:
            return f"it gives j = {ours:.10g} where pyadjoint gives {theirs:.10g}"
        if scale is None or our_gradient is None or their_gradient is None:
            return ""
        vectors = np.abs([our_gradient - their_gradient, their_gradient, scale])
        parts = [self._space.entries_of(control) for control in range(len(values))]
        sums = self._space.comm.allreduce(np.array([vectors[:, own].sum(axis=1) for own in parts]))
        extents = self._space.comm.allgather([np.abs(x[own]).max(initial=0.0) for own in parts])
        for (misfit, *sizes), extent in zip(sums, np.max(extents, axis=0), strict=True):
            if not (misfit <= self.error * sum(sizes) or 0 < misfit * extent <= NEGLIGIBLE * size):
                return f"its j' differs from pyadjoint's by {misfit / sum(sizes):.1e} of its size"
        return ""

    def _their_gradient(self, cache: Cache, tape: Tape) -> Array | None:
        try:
            return self._gradient(cache, tape)
        except (TypeError, NotImplementedError) as error:  # UFL's refusals, alike on all ranks.
            self._unjudged = (
                f"pyadjoint cannot give j' ({error}), so only differences of j test it."
            )
            return None

    def _gradient(self, cache: Cache, tape: Tape) -> Array:
        self.derivatives += 1
        with cache.replaying():
            return self._space.pack(compute_derivative(cache.functional, cache.controls, tape))
