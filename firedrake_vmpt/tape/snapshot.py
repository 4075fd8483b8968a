"""Reads taped quantities by the names that users hold for them."""

import weakref
from collections.abc import Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from ..fem.values import duplicate
from .cache.cache import Cache
from .forms import constants_in, is_number

Quantity: TypeAlias = fd.Function | float | str | ufl.classes.Expr | ufl.Form
Track: TypeAlias = Mapping[str, AdjFloat | fd.Function]


class TapeValues:
    """The last value on a tape of each function and number. It does not keep the tape alive.

    Parameters
    ----------
    is_frozen
        Whether to copy what later replays could change, constants included.
    """

    def __init__(self, cache: Cache, is_frozen: bool) -> None:
        # A freed id is given out again, so each comes with a reference to its owner.
        self._values: dict[int, tuple[weakref.ref[object], str | None, object]] = {}
        self._constants: dict[fd.Constant, fd.Constant] = {}
        for key, variable in {id(v.output): v for v in cache.graph.variables}.items():
            output = variable.output
            if isinstance(output, fd.Function | fd.Cofunction | fd.Constant | float):
                is_lost = variable.checkpoint is None and cache.is_scheduled
                value = None if is_lost else variable.saved_output
                name = output.name() if isinstance(output, fd.Function | fd.Cofunction) else None
                value = detached(value) if is_frozen else value
                self._values[key] = (weakref.ref(output), name, value)
        if is_frozen and cache.is_readable:
            self._constants = {c: detached(c) for c in cache.graph.all_constants()}

    def read(self, quantity: Quantity) -> Quantity:
        """Return a copy of a function or number, or an expression or form over such copies."""
        if isinstance(quantity, str):
            return self._copy(self._key_of(quantity))
        if isinstance(quantity, fd.Constant) and quantity in self._constants:
            return detached(self._constants[quantity])
        if self._holds(quantity):
            return self._copy(id(quantity))
        is_expression = isinstance(quantity, ufl.classes.Expr | ufl.Form)
        if hasattr(quantity, "block_variable") or not is_expression:
            raise ValueError(
                "value() takes a Function or a number that is on the functional's tape. For a "
                "part of a mixed function w, use value(w).subfunctions."
            )
        taped = [t for t in _terminals(quantity) if self._holds(t) or t in self._constants]
        return ufl.replace(quantity, {terminal: self.read(terminal) for terminal in taped})

    def _holds(self, quantity: Quantity) -> bool:
        return id(quantity) in self._values and self._values[id(quantity)][0]() is quantity

    def _key_of(self, wanted: str) -> int:
        keys = [key for key, (_, name, _) in self._values.items() if name == wanted]
        if len(keys) != 1:
            raise ValueError(
                f"{len(keys) or 'No'} Functions on the tape have the name {wanted!r}. Give that "
                "name= to one, or pass the Function itself."
            )
        return keys[0]

    def _copy(self, key: int) -> Quantity:
        _, name, value = self._values[key]
        if value is None:
            raise ValueError("The tape's checkpoint schedule does not keep this quantity's value.")
        value = detached(value)
        if isinstance(value, fd.Function | fd.Cofunction):
            value.rename(name)
        return value


class Tracked:
    """The numbers that a user wants to see at every iterate. An ensemble adds them up, like j."""

    def __init__(self, track: Track, cache: Cache, ensemble: fd.Ensemble | None) -> None:
        self._ensemble = ensemble
        self._is_scheduled = cache.is_scheduled
        on_tape = {id(variable.output): variable for variable in cache.graph.variables}
        self._variables: dict[str, BlockVariable] = {}
        for name, number in track.items():
            if id(number) not in on_tape:
                raise ValueError(
                    f"The tracked number {name!r} is not on the functional's tape. Assemble it "
                    "with annotation on, and do not cut it off by optimize_tape() or clear_tape()."
                )
            self._variables[name] = on_tape[id(number)]

    def read(self) -> dict[str, float]:
        """Return the numbers as the last replay left them."""
        numbers = {name: self._number(name, v) for name, v in self._variables.items()}
        if self._ensemble is None:
            return numbers
        members = self._ensemble.ensemble_comm.allgather(numbers)
        names = dict.fromkeys(name for own in members for name in own)
        return {name: sum(own.get(name, 0.0) for own in members) for name in names}

    def _number(self, name: str, variable: BlockVariable) -> float:
        if self._is_scheduled and variable.checkpoint is None:
            raise ValueError(
                f"The tape's checkpoint schedule does not keep the tracked number {name!r}. "
                "Leave it out of track, or tape without a schedule."
            )
        value = variable.saved_output
        return np.nan if isinstance(value, complex) else float(value)


def is_trackable(number: object) -> bool:
    return isinstance(number, AdjFloat) or (isinstance(number, fd.Function) and is_number(number))


def detached(quantity: Quantity) -> Quantity:
    """Return the same value, which no later change of a function or a constant affects."""
    if isinstance(quantity, list):
        return [detached(item) for item in quantity]
    if isinstance(quantity, fd.Constant):
        return fd.Constant(quantity.values().reshape(quantity.ufl_shape), name=quantity.name)
    if isinstance(quantity, fd.Function | fd.Cofunction):
        twin = duplicate(quantity)
        twin.rename(quantity.name())
        return twin
    if isinstance(quantity, ufl.classes.Expr):
        return ufl.replace(quantity, {t: detached(t) for t in _terminals(quantity)})
    return quantity


def _terminals(expression: ufl.classes.Expr | ufl.Form) -> list[fd.Function | fd.Constant]:
    functions = ufl.algorithms.extract_coefficients(expression)
    return [*functions, *constants_in(expression)]
