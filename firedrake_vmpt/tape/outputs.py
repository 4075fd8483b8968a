"""Other functionals of the controls than j, such as those of constraints."""

import numpy as np
from pyadjoint import Control, ReducedFunctional, compute_derivative
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..linalg.layout import Array
from .cached import through
from .controls import ControlSpace
from .replay.cache import Cache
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
        rf: AbstractReducedFunctional,
        name: str,
        j: Unwrapped,
        cache: Cache | None,
        is_cached: bool,
    ) -> None:
        own, self._space, self._cache = Unwrapped(rf), j.space, cache
        self._controls = [j.space.find(_known(c, j.space), name) for c in own.rf.controls]
        variables = [j.space.controls[index].block_variable for index in self._controls]
        self.is_shared = (
            cache is not None
            and not cache.is_scheduled
            and j.ensemble is None
            and own.rf is own.local
            and own.is_plain
            and own.tape is cache.taped
            and [control.block_variable for control in own.rf.controls] == variables
            and not _has_hooks(own.rf)
        )
        self._rf, self._factor = own.rf, own.factor
        if not self.is_shared and (own_cache := own.new_cache(is_cached)) is not None:
            self._rf, self._cache = own.with_local(lambda rf: through(own_cache, rf)), own_cache
        if self._cache is not None and own.is_plain:
            graph, result = self._cache.graph, own.local.functional.block_variable
            if result not in graph.written and result not in graph.controls:
                raise ValueError(
                    f"The functional of {name} is not computed on its tape, so it would never "
                    "change. Assemble it with annotation on, and do not cut it off by "
                    "optimize_tape() or clear_tape()."
                )

    def value(self, x: Array) -> float:
        """Return the value at x, which is where j's tape must be if that is shared."""
        rf = self._rf
        if self.is_shared:
            return float(self._factor * rf.scale * rf.functional.block_variable.saved_output)
        values = [self._space.unpack_one(index, x) for index in self._controls]
        return self._factor * float(rf(as_given(rf, values)))

    def gradient(self) -> Array:
        """Return the derivative at the point of the last `value`."""
        rf, space = self._rf, self._space
        if self.is_shared and self._cache is not None:
            seed = float(self._factor * rf.scale)
            parts = compute_derivative(rf.functional, space.controls, self._cache.tape, seed)
            return space.pack(parts)
        parts = zip(self._controls, Enlist(rf.derivative()), strict=True)
        return self._factor * np.sum([space.embed(index, part) for index, part in parts], axis=0)


def _known(control: Control, space: ControlSpace) -> object:
    """On another tape, the same function has another variable."""
    same = any(control.block_variable is own.block_variable for own in space.controls)
    return control if same else control.control


def _has_hooks(rf: ReducedFunctional) -> bool:
    bare = ReducedFunctional(rf.functional, rf.controls)
    return any(getattr(rf, hook) is not getattr(bare, hook) for hook in HOOKS)
