"""j and its derivatives as functions of one vector."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc
from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist

from .._internals import has_schedule
from ..cache.inputs import TapeInputs
from ..cache.linear_solvers import flat_parameters
from ..core.layout import Array
from .wrappers import Unwrapped

# What a solver or a number on the tape raises at a point where j is not defined.
UNDEFINED = (ConvergenceError, ArithmeticError)


class TapeObjective:
    """Evaluates the functional, and knows which point its tape is at.

    Attributes
    ----------
    counts, seconds
        By "objective", "derivative" and "hessian": the evaluations, and the time that they took.
    failure
        Why the last evaluation that failed did so.
    """

    def __init__(self, functional: Unwrapped, cache: bool) -> None:
        self.functional, self.space = functional, functional.space
        self.rf, self.local = functional.cached() if cache else (functional.rf, functional.local)
        self.counts = dict.fromkeys(("objective", "derivative", "hessian"), 0)
        self.seconds = dict.fromkeys(self.counts, 0.0)
        self.failure: Exception | None = None
        tape = functional.tape
        self.is_scheduled = tape is not None and has_schedule(tape)
        self.noise = float(max(functional.comm.allgather(_solver_noise(tape))))
        self._inputs = None if tape is None else TapeInputs(tape, self.space.controls)
        self._stamp: Any = None
        self._point: Array | None = None
        self._marks: list[Any] = []
        self._value = math.nan
        self._gradient: Array | None = None
        self._has_adjoint = False

    def start(self) -> Array:
        return self.space.pack([control.tape_value() for control in self.space.controls])

    def value(self, x: Array) -> float:
        if not self.is_at(x):
            self._evaluate(x)
        return self._value

    def derivative(self, x: Array) -> Array:
        if not math.isfinite(self.value(x)):
            return np.full_like(x, np.nan)
        if self._gradient is None:
            self._gradient = self._differentiate()
        return self._gradient

    def hessian(self, x: Array, direction: Array) -> Array:
        self.value(x)
        if not self._has_adjoint:
            self._differentiate()
        with self.timed("hessian"):
            product = self.rf.hessian(self._as_given(direction))
        return self.functional.factor * self.space.pack(Enlist(product))

    def lose_adjoint(self) -> None:
        """Note that something else has written adjoint values to the tape."""
        self._has_adjoint = False

    def settle(self, x: Array) -> None:
        """Leave the tape at x, ready for the user's own ``rf.derivative()``."""
        if not self.is_at(x) or (self.is_scheduled and self._has_adjoint):
            self._evaluate(x)

    def has_changed(self) -> bool:
        """Tell whether a constant or any data on the tape has changed since the last call."""
        if self._inputs is None:
            return False
        previous, self._stamp = self._stamp, self._inputs.stamp(with_data=not self.is_scheduled)
        changed = any(self.functional.comm.allgather(previous not in (None, self._stamp)))
        if changed:
            self._point = None
        return changed

    def read(self, x: Array, quantity: Any) -> Any:
        """Return a copy of a taped quantity's value at x, and leave the tape where it is."""
        with stop_annotating():
            here = self.start()
            is_elsewhere = self._differs(here, x)
            self.settle(x)
            try:
                return self._taped_value(quantity)
            finally:
                if is_elsewhere:
                    self.settle(here)

    def release(self) -> None:
        """Let go of the cache and its factors."""
        self.rf, self.local = self.functional.rf, self.functional.local

    @contextmanager
    def timed(self, kind: str) -> Iterator[None]:
        self.counts[kind] += 1
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[kind] += time.perf_counter() - started

    def _as_given(self, x: Array) -> Any:
        values, controls = self.space.unpack(x), self.rf.controls
        return controls.delist(values) if isinstance(controls, Enlist) else values

    def _evaluate(self, x: Array) -> None:
        self._point, self._gradient, self._has_adjoint = None, None, False
        try:
            with self.timed("objective"):
                value = self.rf(self._as_given(x))
        except (*UNDEFINED, ValueError) as error:
            if isinstance(error, ValueError) and "domain" not in str(error):
                raise
            self.failure, value = error, math.inf
        value = math.inf if isinstance(value, complex) else self.functional.factor * _number(value)
        self._value = value if math.isfinite(value) else math.inf
        self._point, self._marks = x.copy(), self._current_marks()
        if self._stamp is None:
            self.has_changed()
        if not self.space.layout.serial:
            PETSc.garbage_cleanup(self.space.comm)

    def _differentiate(self) -> Array:
        if self.is_scheduled and self._has_adjoint and self._point is not None:
            self._evaluate(self._point)
        try:
            with self.timed("derivative"):
                derivative = self.rf.derivative()
        except UNDEFINED as error:
            self.failure = error
            return np.full(self.space.layout.size, np.nan)
        self._has_adjoint = True
        return self.functional.factor * self.space.pack(Enlist(derivative))

    def _current_marks(self) -> list[Any]:
        # Every replay, whoever asks for it, gives the controls new checkpoints.
        return [control.block_variable.checkpoint for control in self.space.controls]

    def is_at(self, x: Array) -> bool:
        if self._point is None:
            return False
        marks = zip(self._marks, self._current_marks(), strict=True)
        return all(ours is now for ours, now in marks) and not self._differs(self._point, x)

    def _differs(self, left: Array, right: Array) -> bool:
        return any(self.functional.comm.allgather(not np.array_equal(left, right)))

    def _taped_value(self, quantity: Any) -> Any:
        variable = getattr(quantity, "block_variable", None)
        if variable is None and isinstance(quantity, ufl.classes.Expr | ufl.Form):
            functions = ufl.algorithms.extract_coefficients(quantity)
            taped = [f for f in functions if self._is_taped(f.block_variable)]
            return ufl.replace(quantity, {f: self._taped_value(f) for f in taped})
        if variable is None or not self._is_taped(variable):
            raise ValueError(
                "value() takes a Function or a number that is on the functional's tape. For a "
                "part of a mixed function w, use value(w).subfunctions."
            )
        if variable.checkpoint is None and self.is_scheduled:
            raise ValueError("The tape's checkpoint schedule does not keep this quantity's value.")
        value = variable.saved_output
        if not isinstance(value, fd.Function):
            return value
        return fd.Function(value.function_space(), name=quantity.name()).assign(value)

    def _is_taped(self, variable: Any) -> bool:
        blocks = [] if self.functional.tape is None else self.functional.tape.get_blocks()
        return any(variable is c.block_variable for c in self.space.controls) or any(
            variable in block.get_outputs() or variable in block.get_dependencies()
            for block in blocks
        )


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        kind = type(value).__name__
        raise TypeError(f"j must be a number, such as assemble returns, not a {kind}.") from None


def _solver_noise(tape: Any) -> float:
    """Return the loosest tolerance of the tape's iterative solvers."""
    noise = 0.0
    for block in [] if tape is None else tape.get_blocks():
        if isinstance(block, GenericSolveBlock):
            given = flat_parameters(block.forward_kwargs)
            is_direct = given.get("pc_type", "lu") in ("lu", "cholesky")
            if not is_direct and given.get("ksp_type") != "preonly":
                noise = max(noise, float(given.get("ksp_rtol", 1e-7)))
            noise = max(noise, float(given.get("snes_rtol", 0.0)))
    return noise
