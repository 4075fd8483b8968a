"""Other functionals of the controls than j, such as those of constraints."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from pyadjoint import Control, ReducedFunctional, Tape, compute_derivative
from pyadjoint.block_variable import BlockVariable
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.controls import ControlSpace
from ..linalg.layout import Array
from .cache.cache import Cache
from .cached import through
from .graph import Graph, leading_to, variables_of
from .wrappers import Unwrapped, as_given

HOOKS = ("eval_cb_pre", "eval_cb_post", "derivative_cb_pre", "derivative_cb_post")


class Output:
    """A functional that the model evaluates beside j.

    Attributes
    ----------
    is_shared
        Whether j's replay computes it too. Otherwise it is called, and does whatever it does.
    """

    def __init__(
        self,
        own: Unwrapped,
        name: str,
        j: Unwrapped,
        cache: Cache | None,
        is_cached: bool,
    ) -> None:
        self._space = j.space
        self._name = name
        numbers = {control.block_variable: n for n, control in enumerate(j.space.controls)}
        self._controls = [
            numbers[c.block_variable] if c.block_variable in numbers else _number(c, j.space, name)
            for c in own.rf.controls
        ]
        variables = [j.space.controls[index].block_variable for index in self._controls]
        self.is_shared = (
            cache is not None
            and not cache.is_scheduled
            and j.ensemble is None
            and j.is_plain  # A subclass may replay its tape at another point than it is given.
            and own.rf is own.local
            and own.is_plain
            and own.tape is cache.taped
            and [control.block_variable for control in own.rf.controls] == variables
            and own.rf.functional.block_variable in cache.graph.moving
            and not has_hooks(own.rf)
        )
        self._rf = own.rf
        self._factor = own.factor
        self._cache = cache
        self._frozen: BlockVariable | None = None
        if not self.is_shared:
            self._cache = own_cache = own.new_cache(is_cached)
            if own_cache is not None:
                self._rf = own.with_local(lambda rf: through(own_cache, rf))
                self._check_tape(own, own_cache.graph)

    def value(self, x: Array) -> float:
        """Return the value at x, which is where j's tape must be if that is shared."""
        rf = self._rf
        if self.is_shared:
            return float(self._factor * rf.scale * rf.functional.block_variable.saved_output)
        values = [self._space.unpack_one(index, x) for index in self._controls]
        with self._cache.replaying() if self._cache else nullcontext():
            return self._factor * float(rf(as_given(rf, values)))

    def gradient(self) -> Array:
        """Return the derivative at the point of the last `value`."""
        rf = self._rf
        space = self._space
        if self.is_shared and self._cache is not None:
            return self._shared_gradient(self._cache)
        with self._cache.replaying() if self._cache else nullcontext():
            parts = zip(self._controls, Enlist(rf.derivative()), strict=True)
        if self._frozen is not None and self._frozen.adj_value is not None:
            raise self._cut_off()
        gradient = np.zeros(space.layout.size)
        for index, part in parts:
            gradient[space.entries_of(index)] += space.pack_one(index, part)
        return self._factor * gradient

    def _shared_gradient(self, cache: Cache) -> Array:
        """Sweep only this functional's own blocks: the tape may hold thousands of others."""
        graph = cache.graph
        functional = self._rf.functional
        # An interpolation reads a moving mesh without saying so.
        blocks = graph.blocks if graph.moved else graph.computing(functional.block_variable)
        read = {functional.block_variable, *variables_of(blocks)}
        numbers = [n for n, variable in enumerate(graph.controls) if variable in read]
        graph.functional.adj_value = None  # The sweep overwrites some of j's adjoint values.
        parts = compute_derivative(
            functional,
            [self._space.controls[n] for n in numbers],
            Tape([cache.replayer(block) for block in blocks]),
            float(self._factor * self._rf.scale),
        )
        gradient = np.zeros(self._space.layout.size)
        for number, part in zip(numbers, parts, strict=True):
            gradient[self._space.entries_of(number)] = self._space.pack_one(number, part)
        return gradient

    def _check_tape(self, own: Unwrapped, graph: Graph) -> None:
        """Refuse a functional whose replay would miss what the controls do to it."""
        blocks = leading_to(graph.blocks, [graph.functional], graph.controls)
        read = {graph.functional, *(v for block in blocks for v in block.get_dependencies())}
        for index, control in enumerate(self._space.controls):
            if index not in self._controls and control.block_variable in read:
                raise ValueError(
                    f"The functional of {self._name} depends on control {index}, which is not "
                    "among its own controls. List it there too."
                )
        if not any(own.comm.allgather(graph.functional in graph.moving)):
            if own.is_plain:
                raise self._cut_off()
            # A subclass may never use its tape. A derivative that does leaves its seed there.
            self._frozen = graph.functional
            graph.functional.adj_value = None

    def _cut_off(self) -> ValueError:
        return ValueError(
            f"No control reaches the functional of {self._name} on its tape, so it would never "
            "change. Assemble it with annotation on, and do not cut it off by optimize_tape() or "
            "clear_tape(). To shorten the tape, use tape.optimize(controls, [j, c])."
        )


def _number(control: Control, space: ControlSpace, name: str) -> int:
    """Find among j's a control of another tape, where the same function has another variable."""
    if not any(control.control is own.control for own in space.controls):
        raise ValueError(f"The functional of {name} has a control that j lacks. Give it j's.")
    return space.find(control.control, name)


def has_hooks(rf: AbstractReducedFunctional, hooks: Sequence[str] = HOOKS) -> bool:
    if not isinstance(rf, ReducedFunctional):
        return False
    bare = ReducedFunctional(rf.functional, rf.controls)
    return any(getattr(rf, hook) is not getattr(bare, hook) for hook in hooks)
