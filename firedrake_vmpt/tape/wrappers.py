"""Looks through the wrappers that a reduced functional may come in."""

import copy
from collections.abc import Sequence

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from pyadjoint import AdjFloat, Control, ReducedFunctional
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..fem.controls import Controls, ControlSpace, Value
from .cache.cache import Cache, NoTape
from .cached import CachedReducedFunctional, cache_of, through
from .graph import tape_meshes
from .in_step import InStep

HOOKS = ("eval_cb_pre", "eval_cb_post", "derivative_cb_pre", "derivative_cb_post")


class Unwrapped:
    """A functional that takes and returns pyadjoint's own types.

    ``minimize`` and ``maximize`` set ``scale`` on the outermost object, and only a
    ``ReducedFunctional`` applies it. So here it is applied exactly once, whatever the wrapper.

    Attributes
    ----------
    scale, factor
        What the number on the tape, and what ``rf``'s values, must be multiplied by.
    sign, term_scale
        The sign and the size of the factor from the user's objective to what is minimised. That is
        ``scale``, or ``outer_scale`` if the objective is more than this functional.
    local, tape
        The functional on this rank's tape, and that tape.
    comm
        All ranks that take part in an evaluation.
    apply_riesz
        Whether its derivative hooks must get gradients, and not dual vectors.
    """

    def __init__(
        self,
        given: AbstractReducedFunctional,
        factor: float = 1.0,
        apply_riesz: bool = False,
        outer_scale: float | None = None,
        beside: "Unwrapped | None" = None,
    ) -> None:
        self.apply_riesz = apply_riesz
        rf = given
        scale = None
        while isinstance(rf, ReducedFunctionalNumPy):
            if scale is None:
                scale = vars(rf).get("scale")
            rf = rf.rf
        own = float(getattr(rf, "scale", 1.0))
        scale = (own if scale is None else float(scale)) * factor
        if not 0 < abs(scale) < float("inf"):
            raise ValueError(f"scale is {scale}, and must be a finite number other than 0.")
        if not isinstance(rf, ReducedFunctional) and own != 1:
            rf = copy.copy(rf)  # It may or may not apply its scale.
            rf.scale = own = 1.0
        self.rf = rf
        self.scale = scale
        self.factor = scale / own
        self.sign = 1.0 if (outer_scale or scale) > 0 else -1.0
        self.term_scale = abs(outer_scale or scale)
        self.ensemble = rf.ensemble if isinstance(rf, EnsembleReducedFunctional) else None
        self.local = rf if self.ensemble is None else rf.local_reduced_functional
        cache = cache_of(self.local)
        self.tape = getattr(self.local, "tape", None) if cache is None else cache.taped
        controls = list(rf.controls)
        comm = self._shared_comm(controls, beside)
        self.comm = comm if self.ensemble is None else self.ensemble.global_comm
        self.is_shared = self.ensemble is None or rf.scatter_control
        self.space = ControlSpace(controls, comm, comm if self.is_shared else self.comm)

    @property
    def is_plain(self) -> bool:
        """Whether the local functional does nothing but replay its tape and run its hooks."""
        overridden = {"__call__", "derivative", "hessian"} & vars(self.local).keys()
        return type(self.local) in (ReducedFunctional, CachedReducedFunctional) and not overridden

    def has_hooks(self, hooks: Sequence[str] = HOOKS) -> bool:
        rf = self.local
        if not isinstance(rf, ReducedFunctional):
            return False
        bare = ReducedFunctional(rf.functional, rf.controls)
        return any(getattr(rf, hook) is not getattr(bare, hook) for hook in hooks)

    @property
    def is_bare(self) -> bool:
        """Whether it is one tape's number, times the scale, and nothing else."""
        return self.is_plain and self.ensemble is None and not self.has_hooks()

    def derivative_of(self, rf: AbstractReducedFunctional) -> list[Value]:
        """Return the dual vectors of j', from ``rf`` or a functional that stands for it."""
        if not self.apply_riesz:
            return list(Enlist(rf.derivative()))
        gradients = Enlist(rf.derivative(apply_riesz=True))
        return list(map(_dual, gradients, self.space.controls))

    def new_cache(self, is_wanted: bool) -> Cache:
        """Return the user's own cache, or a new one."""
        if not isinstance(self.local, ReducedFunctional):
            return NoTape()
        obstacle = ""
        if not self.is_plain:
            obstacle = f"the functional is a {type(self.local).__name__} with methods of its own"
        return cache_of(self.local) or Cache(self.local, is_wanted, obstacle)

    def replayed_by(self, cache: Cache, runs_hooks: bool = True) -> AbstractReducedFunctional:
        """Return ``rf``, through the cache if it is plain. It fails on all ranks or on none."""
        local = self.local
        if self.is_plain:
            if not runs_hooks:
                local = ReducedFunctional(local.functional, local.controls, scale=local.scale)
            local = through(cache, local)
        if self.comm.size > 1:
            local = InStep(local, self.space.comm, self.comm)
        if self.ensemble is None:
            return local
        rf = copy.copy(self.rf)
        rf.local_reduced_functional = local
        return InStep(rf, self.comm, self.comm) if self.comm.size > 1 else rf

    def _shared_comm(self, controls: list[Control], beside: "Unwrapped | None") -> MPI.Intracomm:
        """Numbers have the ranks of their tape, which a functional ``beside`` this may know."""
        if not controls:
            raise ValueError("The functional has no control. Pass at least one Control to it.")
        for control in controls:
            _check_kind(control.control)
        if len({id(control.block_variable) for control in controls}) < len(controls):
            raise ValueError("The same control is given twice. List each Control once.")
        comms = [c.control.comm for c in controls if isinstance(c.control, fd.Function)]
        if not comms and beside is not None and beside.tape is self.tape:
            return beside.space.comm
        if not comms and self.tape is not None:
            comms = [variable.output.comm for variable in tape_meshes(self.tape)][:1]
        if any(comm.Compare(comms[0]) > MPI.CONGRUENT for comm in comms):
            raise ValueError("The controls are on different communicators. Put them on one.")
        return comms[0] if comms else MPI.COMM_SELF


def as_given(rf: AbstractReducedFunctional, values: list[Value]) -> Controls:
    """Return the values in a list or not, as ``rf`` was given its controls."""
    return rf.controls.delist(values) if isinstance(rf.controls, Enlist) else values


def _dual(gradient: Value, control: Control) -> Value:
    """Undo the control's Riesz map, which is L² by default."""
    if not isinstance(gradient, fd.Function):
        return gradient
    riesz_map = control.riesz_map or "L2"
    if not callable(riesz_map):
        riesz_map = fd.RieszMap(gradient.function_space(), riesz_map)
    if not isinstance(riesz_map, fd.RieszMap):
        raise TypeError(
            f'apply_riesz cannot undo riesz_map={riesz_map!r}. Use "L2", "H1", "l2" or a RieszMap.'
        )
    return riesz_map(gradient)


def _check_kind(control: object) -> None:
    if isinstance(control, fd.Constant):
        raise TypeError(
            "A Constant cannot be a control, since the tape does not record it. Use a Function "
            'in the Real space instead: Function(FunctionSpace(mesh, "R", 0), val=value).'
        )
    if not isinstance(control, fd.Function | AdjFloat):
        raise TypeError(
            f"A control must be a Function or an AdjFloat, not a {type(control).__name__}. "
            "To optimise a shape, make the control a Function that moves the mesh."
        )
