"""A reduced functional that does no work twice."""

import warnings

import firedrake as fd
from pyadjoint import AdjFloat, ReducedFunctional, Tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.enlisting import Enlist

from ..fem.controls import Value
from ..fem.values import duplicate
from .cache.cache import Cache
from .check.audit import Audit
from .report import TapeReport


class CachedReducedFunctional(ReducedFunctional):
    """The values, derivatives and Hessian actions of ``rf``, without repeated work.

    Assemblers, matrices and solvers are kept from one replay to the next. An operator is
    factorised only when a value in it has changed, and the adjoint and tangent solves use the
    same factors. VMPT applies this class by itself; pyadjoint's other optimisers accept it too.

    Parameters
    ----------
    rf
        A ``ReducedFunctional``. It shares its tape's values with this one, and works as before.

    Warns
    -----
    TapeWarning
        If the tape has a known defect, or does not repeat what was recorded.
    """

    _swept: tuple[float, int] | None
    _seed: object
    _adjoints: list[tuple[BlockVariable, object]]

    def __init__(self, rf: ReducedFunctional) -> None:
        if type(rf) not in (ReducedFunctional, CachedReducedFunctional):
            raise TypeError(
                f"CachedReducedFunctional needs a plain ReducedFunctional, not {type(rf).__name__}."
            )
        with stop_annotating():
            self._adopt(rf, cache_of(rf) or Cache(rf))
            self._audit: Audit | None = Audit(self._cache, self._cache.graph.comm)
            self._audit.audit()
            self._warn()

    def report(self) -> str:
        """Say which parts of the tape are sped up, and which are left to pyadjoint and why."""
        return str(TapeReport(self._cache.cached, self._cache.uncached))

    @property
    def tape(self) -> Tape:
        """The tape that pyadjoint's sweeps run over."""
        return Tape() if self._is_repeating else self._cache.tape

    def __call__(self, values: Value | list[Value]) -> AdjFloat:
        """Return j at ``values``."""
        values = Enlist(values)
        self._check(values)
        with stop_annotating():
            self.eval_cb_pre(self.controls.delist(values))
            was_on = self._cache.is_on
            value = self._cache.evaluate(values)
            if was_on and not self._cache.is_on:
                self._warn()
            value *= self.scale
            self.eval_cb_post(value, self.controls.delist(values))
        return value

    def derivative(self, adj_input: object = 1.0, apply_riesz: bool = False) -> object:
        """Return j' at the last point of evaluation."""
        cache = self._cache
        if cache.is_on:
            with cache.falling_back():
                return self._cached_derivative(adj_input, apply_riesz)
            self._start_again()
        with cache.replaying():
            return super().derivative(adj_input, apply_riesz)

    def hessian(self, *arguments: object, **keywords: object) -> object:
        """Return a Hessian action at the point of the last derivative."""
        cache = self._cache
        if cache.is_on:
            with cache.falling_back():
                return super().hessian(*arguments, **keywords)
            self._start_again()
            cache.bare.derivative(self.scale)
        return super().hessian(*arguments, **keywords)

    def optimize_tape(self) -> None:
        """Do nothing: the cache replays only what the controls change."""

    def _cached_derivative(self, adj_input: object, apply_riesz: bool) -> object:
        cache = self._cache
        seed = self.functional.block_variable
        is_number = isinstance(adj_input, float)
        sweep = (self.scale * adj_input, cache.taped.recompute_count) if is_number else None
        # The adjoint values on the tape must still be ours, since a Hessian action reads them.
        is_known = is_number and self._swept == sweep and self._seed is seed.adj_value
        self._is_repeating = is_known and cache.is_current()
        if self._is_repeating:  # pyadjoint then runs the hooks, and no block.
            for variable, value in self._adjoints:
                variable.adj_value = _copy(value)
        else:
            cache.restore_meshes()
        self._swept = None
        try:
            with cache.replaying():
                derivative = super().derivative(adj_input, apply_riesz)
        finally:
            self._is_repeating = False
        if is_number:
            self._swept = (self.scale * adj_input, cache.taped.recompute_count)
            self._seed = seed.adj_value
            self._adjoints = [(v, _copy(v.adj_value)) for v in cache.graph.controls]
        return derivative

    def _start_again(self) -> None:
        with stop_annotating():
            self._cache.evaluate(self._cache.point())
        self._warn()

    def _warn(self) -> None:
        """Warn of the loss of the cache, and of what follows. In a run, the self-check does."""
        if self._audit is not None and self._cache.failure:
            warnings.warn(f"The cache is given up, since {self._cache.failure}.", stacklevel=3)
            self._audit.review()

    def _adopt(self, rf: ReducedFunctional, cache: Cache) -> None:
        self.__dict__.update({name: value for name, value in vars(rf).items() if name != "tape"})
        self._cache = cache
        self._audit = None
        self._is_repeating = False
        self._swept = self._seed = None
        self._adjoints = []

    def _check(self, values: list[Value]) -> None:
        if len(values) != len(self.controls):
            raise ValueError(f"Pass one value for each of the {len(self.controls)} controls.")
        for control, value in zip(self.controls, values, strict=True):
            kind = type(control.control)
            if not isinstance(value, int | float if kind is AdjFloat else kind):
                raise TypeError(f"Pass a {kind.__name__}, like the control, not {type(value)}.")


def cache_of(rf: object) -> Cache | None:
    return rf._cache if isinstance(rf, CachedReducedFunctional) else None


def through(cache: Cache, rf: ReducedFunctional) -> CachedReducedFunctional:
    """Return ``rf``, with its scale and its hooks, replayed by ``cache``."""
    cached = CachedReducedFunctional.__new__(CachedReducedFunctional)
    cached._adopt(rf, cache)
    return cached


def _copy(value: object) -> object:
    return duplicate(value) if isinstance(value, fd.Function | fd.Cofunction) else value
