"""Looks through the wrappers that a reduced functional may come in."""

import copy
from typing import Any

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from pyadjoint import AdjFloat, ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..cache.functional import CachedReducedFunctional, tape_meshes
from .controls import ControlSpace


class Unwrapped:
    """A functional that takes and returns pyadjoint's own types.

    ``minimize`` and ``maximize`` set ``scale`` on the outermost object, and only a
    ``ReducedFunctional`` applies it. So here it is applied exactly once, whatever the wrapper.

    Attributes
    ----------
    factor
        What ``rf``'s values must be multiplied by.
    sign
        -1 if the result of that is a negative multiple of the user's j.
    local
        The functional on this rank's tape.
    comm
        All ranks that take part in an evaluation.
    """

    def __init__(self, given: Any, maximise: bool = False) -> None:
        rf, scale = given, None
        while isinstance(rf, ReducedFunctionalNumPy):
            scale, rf = vars(rf).get("scale") if scale is None else scale, rf.rf
        own = float(getattr(rf, "scale", 1.0))
        scale = (own if scale is None else float(scale)) * (-1 if maximise else 1)
        if not 0 < abs(scale) < float("inf"):
            raise ValueError(f"scale is {scale}, and must be a finite number other than 0.")
        if not isinstance(rf, ReducedFunctional) and own != 1:
            rf, own = copy.copy(rf), 1.0  # It may or may not apply its scale.
            rf.scale = own
        self.rf, self.factor, self.sign = rf, scale / own, 1.0 if scale > 0 else -1.0
        self.ensemble = rf.ensemble if isinstance(rf, EnsembleReducedFunctional) else None
        self.local = rf if self.ensemble is None else rf.local_reduced_functional
        self.tape = getattr(self.local, "tape", None)
        controls = list(rf.controls)
        comm = self._shared_comm(controls)
        self.comm = comm if self.ensemble is None else self.ensemble.global_comm
        self.is_shared = self.ensemble is None or rf.scatter_control
        self.space = ControlSpace(controls, comm, comm if self.is_shared else self.comm)

    def cached(self) -> tuple[Any, Any]:
        """Return ``rf`` and ``local`` with the cache applied, where that is safe."""
        if type(self.local) is not ReducedFunctional:
            return self.rf, self.local
        local = CachedReducedFunctional(self.local)
        if self.ensemble is None:
            return local, local
        rf = copy.copy(self.rf)
        rf.local_reduced_functional = local
        return rf, local

    def _shared_comm(self, controls: list[Any]) -> MPI.Intracomm:
        if not controls:
            raise ValueError("The functional has no control. Pass at least one Control to it.")
        for control in controls:
            _check_kind(control.control)
        if len({id(control.block_variable) for control in controls}) < len(controls):
            raise ValueError("The same control is given twice. List each Control once.")
        comms = [c.control.comm for c in controls if isinstance(c.control, fd.Function)]
        if not comms and self.tape is not None:
            comms = [variable.output.comm for variable in tape_meshes(self.tape)][:1]
        if any(comm.Compare(comms[0]) > MPI.CONGRUENT for comm in comms):
            raise ValueError("The controls are on different communicators. Put them on one.")
        return comms[0] if comms else MPI.COMM_SELF


def _check_kind(control: Any) -> None:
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
