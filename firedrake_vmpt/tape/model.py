"""j and its derivatives as functions of one vector. Nothing else moves the tape."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc
from pyadjoint import Control, ReducedFunctional, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.placement import MeshConfiguration, Moves, Placement
from ..linalg.layout import Array
from .cache.cache import undefined_as_failure
from .cache.options import tolerance
from .cached import cache_of, through, without_hooks
from .check.parameters import excuse_controls
from .check.self_check import INSIDE, SelfCheck
from .curvature import StateCurvature
from .fingerprint import Fingerprint, fingerprint
from .graph import Graph
from .in_step import collective_errors
from .inputs import Changes
from .limited import Limited
from .outputs import Output, has_hooks
from .prior import PriorHessian
from .report import TapeReport, waiting
from .snapshot import Quantity, TapeValues
from .tracked import Track, Tracked
from .wrappers import Unwrapped, as_given

# Two replays of one tape at one point agree to this, unless a solver depends on its last solve.
SAME_VALUE = 1e-12
FIRST = {"objective": "the first j", "derivative": "the first j'", "hessian": "the first j''"}


class Evaluation:
    """j at one point. The model replays the tape if it has moved on when more is asked.

    Attributes
    ----------
    value
        j, or infinity where it is not defined.
    tracked
        The user's tracked numbers, where j is defined.
    configuration
        Where the meshes are.
    """

    def __init__(self, model: "Model", x: Array, value: float) -> None:
        self.model = model
        self.x = x
        self.value = value
        self.configuration = model._configuration
        self.tracked = model._tracked.read() if math.isfinite(value) else {}

    @cached_property
    def gradient(self) -> Array:
        """j' as a dual vector, with NaN where it is not defined."""
        if not math.isfinite(self.value):
            return np.full_like(self.x, np.nan)
        return self.model._differentiate(self)

    def hessian(self, direction: Array) -> Array:
        return self.model._hessian(self, direction)

    def state_curvature(self, direction: Array) -> Array:
        """Return 2 Σ w·Bᵀ A⁻¹ B times the direction, over the state equations."""
        return self.model._state_curvature(self).product(direction)

    @cached_property
    def local_state_curvature(self) -> Array:
        """The same term as a diagonal, with A replaced by its own."""
        return self.model._state_curvature(self).local_part()

    @cached_property
    def prior_weights(self) -> list[float]:
        return self.model.prior_at(self).weights()

    def read(self, quantity: Quantity) -> Quantity:
        """Return a copy of a taped quantity, and leave the tape where it is."""
        return self.model._read(self, quantity)


class Model:
    """Evaluates the functional, and knows which point its tape is at.

    Attributes
    ----------
    counts, seconds
        By "objective", "derivative" and "hessian": the evaluations, and the time that they took.
        ``seconds`` also has the self-"check".
    failure
        Why the last evaluation that failed did so.
    noise
        The loosest tolerance that the options of the tape's iterative solvers state.
    reference
        The coordinates of each mesh that the controls move, before the move.
    cache
        The reader and replayer of the tape, if the functional has one.
    """

    def __init__(
        self,
        functional: Unwrapped,
        cache: bool = True,
        self_check: bool = True,
        track: Track | None = None,
        verify: Callable[..., float] | None = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.functional = functional
        self.space = functional.space
        comm = functional.comm
        self.cache = own = functional.new_cache(cache)
        self._rf = functional.with_local(lambda rf: through(own, rf) if own else rf)
        self._quiet_rf = functional.with_local(
            lambda rf: through(own, without_hooks(rf)) if own else rf
        )
        self._constraint = collective_errors(comm, "a Limit")
        self._row = collective_errors(comm, "its row")
        with collective_errors(comm, "track"):
            self._tracked = Tracked(track or {}, functional, own)
        if own is not None:
            excuse_controls(own.graph)
        self.counts = dict.fromkeys(FIRST, 0)
        self.seconds = dict.fromkeys((*FIRST, "check"), 0.0)
        self.failure: Exception | None = None
        self.is_scheduled = any(comm.allgather(own is not None and own.is_scheduled))
        solves = own.graph.solves.values() if own and own.inputs else ()
        noise = max((tolerance(solve.parameters) for solve in solves), default=0.0)
        self.noise = float(max(comm.allgather(noise)))
        self.changes = Changes(own.inputs if own else None, not self.is_scheduled, comm)
        self.reference: Placement = []
        self._check = SelfCheck(functional, own)
        self._check.review()
        self._is_checked = self_check
        self._verify = verify
        self._say = say
        self._wants_cache = cache
        self._moves: Moves | None = None
        self._configuration = MeshConfiguration()
        self._first: Evaluation | None = None
        self._standing: Evaluation | None = None
        self._checkpoints: dict[BlockVariable, object] = {}
        self._has_adjoint = self._has_moved = self._has_failed = False
        self._losses = self._count_losses()
        self._curvature: StateCurvature | None = None

    @property
    def derivative_fault(self) -> str:
        """Why the self-check holds j' to be wrong, and not only at a kink, or else ""."""
        return self._check.derivative_fault

    @property
    def tape_fault(self) -> str:
        """How the tape has differed from the function given as ``verify``, or else ""."""
        return self._check.tape_fault

    def guard_meshes(self, moves: Moves) -> None:
        """Try the moves before each evaluation, which they may refuse."""
        self.reference = moves.reference
        self._moves = moves

    def pull_back_move(self, x: Array, mesh: fd.MeshGeometry, forces: fd.Cofunction) -> Array:
        assert self._moves is not None
        with self._row:
            return self._moves.pull_back(x, mesh, forces)

    def start(self) -> Array:
        return self.space.pack([control.tape_value() for control in self.space.controls])

    def at(self, x: Array) -> Evaluation:
        """Return the evaluation at x: the last one, if that was there and the tape still is."""
        standing = self._standing
        if standing is None or not self._stands_at(standing) or self._differs(standing.x, x):
            standing = Evaluation(self, x.copy(), self._evaluate(x))
            self._note_position(standing)
        self._first = self._first or standing
        return standing

    def output(self, rf: AbstractReducedFunctional, name: str) -> Output:
        """Register another functional of the controls, for `value_of` and `gradient_of`."""
        own = Unwrapped(rf, beside=self.functional)
        output = Output(own, name, self.functional, self.cache, self._wants_cache)
        if output.is_shared and self.cache is not None:
            self._check.watch(self.cache.graph.of(own.rf.functional))
        elif isinstance(own.local, ReducedFunctional):
            graph = Graph(own.tape, own.local.controls, own.local.functional)
            excuse_controls(graph)
            self._check.watch(graph)
        return output

    def value_of(self, output: Output, x: Array) -> float:
        if output.is_shared and not math.isfinite(self.at(x).value):
            return math.inf
        with self._constraint, self._replaying():
            return output.value(x)

    def gradient_of(self, output: Output, x: Array) -> Array:
        self.value_of(output, x)
        self._has_adjoint = self._has_adjoint and self.is_scheduled
        with self._timed("derivative"), self._row, self._replaying():
            return output.gradient()

    def limited(self, quantities: Sequence[Control]) -> Limited:
        """Register taped quantities, for `pull_back`."""
        if self.cache is None or self.functional.ensemble is not None:
            raise ValueError(
                "Pointwise needs the one tape of a ReducedFunctional, which an ensemble or this "
                "functional lacks. Aggregate the limits, and pass that number to Limit."
            )
        if not self.cache.graph.moving.issuperset(q.block_variable for q in quantities):
            raise ValueError(
                "No control reaches a quantity of Pointwise on j's tape. Compute it with "
                "annotation on, make Pointwise after that, and do not cut it off by "
                "optimize_tape(). Interpolate a part of a mixed function into one of its own."
            )
        return Limited(quantities, self.cache, self.space)

    def pull_back(
        self, evaluation: Evaluation, limited: Limited, duals: Array, with_j: bool
    ) -> Array:
        """Return u'ᵀ times the duals, plus j' if asked. Without hooks, that is a single sweep."""
        functional = self.functional
        if not math.isfinite(evaluation.value) or not limited.space.layout.any(duals):
            return evaluation.gradient if with_j else 0 * evaluation.gradient
        is_joint = with_j and functional.is_plain and not has_hooks(functional.local)
        apart = evaluation.gradient if with_j and not is_joint else 0.0
        self.settle(evaluation)
        self._has_adjoint = False
        for values in (nullcontext(), limited.off_kinks()):
            try:
                with self._timed("derivative"), self._row, self._replaying(), values:
                    product = limited.pull_back(duals, functional.scale if is_joint else 0.0)
            except ConvergenceError as error:
                self.failure = error
                product = np.full(self.space.layout.size, np.nan)
            if not self.space.layout.any(~np.isfinite(product)):
                break
        return apart + product

    def depends_on_controls(self, function: fd.Function) -> bool:
        return self.cache is not None and function.block_variable in self.cache.graph.moving

    @cached_property
    def prior(self) -> PriorHessian | None:
        """The reader of j's local terms, unless the tape is not all of j or drops its values."""
        functional = self.functional
        cache = self.cache
        is_whole = functional.is_plain and functional.ensemble is None and not self.is_scheduled
        return (
            PriorHessian(cache.graph, self.space) if is_whole and cache and cache.inputs else None
        )

    def prior_at(self, evaluation: Evaluation) -> PriorHessian:
        if self.prior is None:
            raise ValueError(
                "Prior reads j from the tape, which it cannot do under a checkpoint schedule, in "
                "an ensemble or for a functional with methods of its own. Use L2 or H1 instead."
            )
        self.settle(evaluation)
        return self.prior

    def has_changed(self, current: Evaluation, may_have_been_touched: bool) -> bool:
        """Tell whether j is another function than at the last call."""

        def value_differs() -> bool:
            with self._checking(current, "a second evaluation of j"):
                self._check.evaluations += 1
                value = self.quiet_value(current.x)
                if math.isclose(value, current.value, rel_tol=SAME_VALUE):
                    return False
                # A third evaluation measures how well the solvers repeat themselves.
                scatter = abs(self.quiet_value(current.x) - value)
            return not abs(value - current.value) <= min(10 * scatter, self.noise * abs(value))

        if may_have_been_touched:
            self._check.review()
        changed = self.changes.found(may_have_been_touched, value_differs)
        if changed:
            self._standing = self._first = None
        return changed

    def check(self, current: Evaluation, is_last: bool = False) -> bool:
        """Run what is due of the self-check. Return whether j must be evaluated afresh.

        The first point other than the start gets the whole check, and the last one that of j.
        """
        first = self._first or current
        is_first_step = not self._has_moved and self._differs(first.x, current.x)
        if self._is_checked and (is_first_step or is_last):
            typical = None if self._has_moved else first.gradient / self.functional.scale
            gradient = current.gradient / self.functional.scale
            with self._checking(current, "the self-check"):
                self._check.compare(current.x, typical, gradient)
                if is_first_step and self._count_losses() == self._losses:
                    self._check.test_first_step(first, current)
        if self._has_lost_cache():
            return True
        if is_first_step:
            self._has_moved = True
            self.verify(current)
        return False

    def verify(self, current: Evaluation) -> None:
        """Compare j with the user's own function, if there is one. `tape_fault` has the result."""
        if self._verify is not None and not self.tape_fault and math.isfinite(current.value):
            self.settle(current)
            with self._checking(current, "the function given as verify"):
                self._check.verify(self._verify, self._first or current, current)

    def diagnose(self, current: Evaluation, step: Array) -> str | None:
        """Say what differences of j show, along a step on which no point lowers j.

        Return None if the cache was to blame, and j must be evaluated afresh.
        """
        slope = self.space.layout.dot(current.gradient, step)
        with self._checking(current, "the self-check"):
            if self._is_checked:
                self._check.evaluations += 1
                typical = current.gradient / self.functional.scale
                self._check.compare(current.x + INSIDE * step, typical)
            is_kept = self._count_losses() == self._losses
            first = self._first or current
            found = self._check.test_slope(first, current, step, 0.0) if is_kept else None
        if self._has_lost_cache():
            return None
        if found is None or found == slope:
            finding = "do not settle" if found is None else "confirm j'"
            return f"Along the last direction, differences of j {finding}, so j is noisy or rough."
        return (
            f"Along the last direction j' gives the slope {slope:.6g}, and differences of j give "
            f"{found:.6g}. So j' is wrong, or j has a kink here."
        )

    def settle(self, evaluation: Evaluation) -> None:
        """Leave the tape at this point, ready for the user's own ``rf.derivative()``."""
        if not self._stands_at(evaluation) or self._has_spent_checkpoints():
            self._evaluate(evaluation.x)
            self._note_position(evaluation)

    def freeze(self, evaluation: Evaluation, runs_hooks: bool = True) -> TapeValues:
        """Leave the tape at this point, and return copies of its values."""
        if runs_hooks:
            self.settle(evaluation)
        else:
            self.quiet_value(evaluation.x)
        return TapeValues(self.cache, is_frozen=True)

    def fingerprint(self) -> Fingerprint:
        """Return figures that tell this j from others on the same controls."""
        cache = self.cache
        mine = Fingerprint()
        if cache is not None and cache.inputs is not None:
            mine = fingerprint(cache.graph, cache.inputs, with_data=not self.is_scheduled)
        found = self.functional.comm.allgather(mine if self.space.comm.rank == 0 else None)
        members = list(enumerate(own for own in found if own is not None))
        return {
            kind: {f"{n}.{p}": v for n, own in members for p, v in own.get(kind, {}).items()}
            for kind in ("numbers", "data")
        }

    def report(self) -> TapeReport:
        cache = self.cache
        check = self._check
        return TapeReport(
            dict(cache.cached) if cache else {},
            dict(cache.uncached) if cache else {"the whole functional, since it has no tape": 1},
            tuple(check.warnings),
            tuple(check.notes),
            check.evaluations,
            check.derivatives,
        )

    def release(self) -> None:
        """Let go of the factors, unless the cache is the user's."""
        if self.cache is not None and self.cache is not cache_of(self.functional.local):
            self.cache.switch_off("the run has ended")
        self._curvature = self._standing = self._first = None

    def _has_spent_checkpoints(self) -> bool:
        """pyadjoint's reverse sweep uses up a schedule's values. The cache's renews them itself."""
        if not (self.is_scheduled and self._has_adjoint):
            return False
        return not all(self.functional.comm.allgather(self.cache and self.cache.is_on))

    def _count_losses(self) -> int:
        """Return the number of ranks whose cache has been given up."""
        return self.functional.comm.allreduce(int(bool(self.cache and self.cache.failure)))

    def _has_lost_cache(self) -> bool:
        """Tell whether the cache was given up since the last call, and forget what it gave."""
        losses = self._count_losses()
        if losses == self._losses:
            return False
        self._losses = losses
        self._check.review()
        self._standing = self._first = self._curvature = None
        return True

    def _evaluate(self, x: Array) -> float:
        if self._is_checked and not self.counts["objective"]:
            with self._timed("check"), waiting(self._say, "the first j and its check"):
                self._check.audit()
        with self._timed("objective"):
            value = self._value(self._rf, x)
        has_failed = value == math.inf and type(self.failure) is ConvergenceError
        if self._is_checked and has_failed and not self._has_failed:
            self._has_failed = True
            with self._timed("check"), waiting(self._say, "the check of a failed solve"):
                self._check.compare_failure(x)
            if self._count_losses() > self._losses:
                value = self.quiet_value(x)
        self.changes.note_evaluation()
        return value

    def quiet_value(self, x: Array) -> float:
        """Return j without running the hooks, or counting the evaluation."""
        return self._value(self._quiet_rf, x)

    def _value(self, rf: AbstractReducedFunctional, x: Array) -> float:
        self._standing = None
        self._has_adjoint = False
        try:
            with self._replaying():
                values = self.space.unpack(x)
                if self._moves is not None:
                    with collective_errors(self.functional.comm, "the move of a mesh"):
                        self._configuration = self._moves.at(values)
                value = rf(as_given(rf, values))
        except ConvergenceError as error:
            self.failure = error
            value = math.inf
        if not self.space.layout.serial:
            PETSc.garbage_cleanup(self.space.comm)  # type: ignore[arg-type]
        value = math.inf if isinstance(value, complex) else self.functional.factor * _number(value)
        return value if math.isfinite(value) else math.inf

    def _differentiate(self, evaluation: Evaluation) -> Array:
        self.settle(evaluation)
        try:
            with self._timed("derivative"), self._replaying():
                derivative = self.functional.derivative_of(self._rf)
        except ConvergenceError as error:
            self.failure = error
            return np.full(self.space.layout.size, np.nan)
        self._has_adjoint = True
        return self.functional.factor * self.space.pack(derivative)

    def _with_adjoint(self, evaluation: Evaluation) -> None:
        if not (self._stands_at(evaluation) and self._has_adjoint):
            vars(evaluation).setdefault("gradient", self._differentiate(evaluation))

    def _hessian(self, evaluation: Evaluation, direction: Array) -> Array:
        self._with_adjoint(evaluation)
        with self._timed("hessian"), self._replaying():
            product = self._rf.hessian(as_given(self._rf, self.space.unpack(direction)))
        return self.functional.factor * self.space.pack(Enlist(product))

    def _state_curvature(self, evaluation: Evaluation) -> StateCurvature:
        curvature = self._curvature
        if not (curvature and curvature.point is evaluation and self._stands_at(evaluation)):
            self._with_adjoint(evaluation)
            self._curvature = curvature = curvature or StateCurvature(self.cache, self.space)
            curvature.linearise(evaluation, self.functional.factor)
        self._has_adjoint = False
        return curvature

    def _read(self, evaluation: Evaluation, quantity: Quantity) -> Quantity:
        with stop_annotating():
            here = self.start()
            self.settle(evaluation)
            try:
                return TapeValues(self.cache, is_frozen=False).read(quantity)
            finally:
                if self._differs(here, evaluation.x):
                    self.at(here)

    @contextmanager
    def _checking(self, current: Evaluation, task: str) -> Iterator[None]:
        """Time a check, and bring the tape back without the hooks."""
        check = self._check
        was_there = self._stands_at(current)
        evaluations = check.evaluations
        derivatives = check.derivatives
        with self._timed("check"), waiting(self._say, task):
            yield
            # A member of an ensemble whose solver has failed has counted less than the others.
            has_left = was_there and not self._stands_at(current)
            work = (has_left or check.evaluations > evaluations, check.derivatives > derivatives)
            has_replayed, has_swept = np.any(self.functional.comm.allgather(work), axis=0)
            if has_swept:
                self._has_adjoint = False
            if has_replayed:
                check.evaluations += 1
                self.quiet_value(current.x)
                self._note_position(current)

    @contextmanager
    def _timed(self, kind: str) -> Iterator[None]:
        """Count a piece of work, and add the time that no inner one has claimed."""
        is_first = self.counts.get(kind) == 0
        if kind in self.counts:
            self.counts[kind] += 1
        started = time.perf_counter() - sum(self.seconds.values())
        try:
            with waiting(self._say, FIRST[kind]) if is_first else nullcontext():
                yield
        finally:
            self.seconds[kind] += time.perf_counter() - sum(self.seconds.values()) - started

    def _replaying(self) -> AbstractContextManager[None]:
        return self.cache.replaying() if self.cache else undefined_as_failure(everywhere=True)

    def _note_position(self, evaluation: Evaluation) -> None:
        # Every replay, whoever asks for it, gives the controls new checkpoints.
        self._standing = evaluation
        self._checkpoints = {c.block_variable: c.data() for c in self.space.controls}

    def _stands_at(self, evaluation: Evaluation) -> bool:
        is_kept = all(v.checkpoint is kept for v, kept in self._checkpoints.items())
        return self._standing is evaluation and is_kept

    def _differs(self, left: Array, right: Array) -> bool:
        return any(self.functional.comm.allgather(not np.array_equal(left, right)))


def _number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        kind = type(value).__name__
        raise TypeError(f"j must be a number, such as assemble returns, not a {kind}.") from None
