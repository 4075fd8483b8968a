"""Reads taped quantities by the names that users hold for them."""

from typing import TypeAlias

import firedrake as fd
import ufl
from tsfc.ufl_utils import extract_firedrake_constants

from .replay.cache import Cache
from .replay.template import duplicate

Quantity: TypeAlias = fd.Function | float | ufl.classes.Expr | ufl.Form


class TapeValues:
    """The last value on a tape of each function and number.

    Parameters
    ----------
    is_frozen
        Whether to copy what later replays could change, constants included.
    """

    def __init__(self, cache: Cache | None, is_frozen: bool) -> None:
        # The originals are held too, since a freed id is given out again.
        self._values: dict[int, tuple[fd.Function, object]] = {}
        self._constants: dict[fd.Constant, fd.Constant] = {}
        if cache is None:
            return
        for key, variable in {id(v.output): v for v in cache.graph.variables}.items():
            if isinstance(variable.output, fd.Function | fd.Cofunction | fd.Constant | float):
                is_lost = variable.checkpoint is None and cache.is_scheduled
                value = None if is_lost else variable.saved_output
                if is_frozen and isinstance(value, fd.Function | fd.Cofunction):
                    value = duplicate(value)
                self._values[key] = (variable.output, value)
        if is_frozen and cache.inputs is not None:
            for constant in cache.inputs.all_constants:
                values = constant.values().reshape(constant.ufl_shape).copy()
                self._constants[constant] = fd.Constant(values, name=constant.name)

    def read(self, quantity: Quantity) -> Quantity:
        """Return a copy of a function or number, or an expression or form over such copies."""
        if isinstance(quantity, fd.Constant) and quantity in self._constants:
            return self._constants[quantity]
        if id(quantity) in self._values:
            original, value = self._values[id(quantity)]
            if value is None:
                raise ValueError(
                    "The tape's checkpoint schedule does not keep this quantity's value."
                )
            if isinstance(value, fd.Function | fd.Cofunction):
                value = duplicate(value)
                value.rename(original.name())
            return value
        is_expression = isinstance(quantity, ufl.classes.Expr | ufl.Form)
        if hasattr(quantity, "block_variable") or not is_expression:
            raise ValueError(
                "value() takes a Function or a number that is on the functional's tape. For a "
                "part of a mixed function w, use value(w).subfunctions."
            )
        taped = [f for f in ufl.algorithms.extract_coefficients(quantity) if id(f) in self._values]
        taped += [c for c in extract_firedrake_constants(quantity) if c in self._constants]
        return ufl.replace(quantity, {terminal: self.read(terminal) for terminal in taped})
