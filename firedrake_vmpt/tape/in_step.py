"""A functional whose failure on one rank, or on one member of an ensemble, is one on all."""

from collections.abc import Callable

from firedrake.exceptions import ConvergenceError
from mpi4py import MPI
from pyadjoint import AdjFloat
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..linalg.collective_errors import CollectiveErrors

HOOKS = [f"{k}_cb_{when}" for k in ("eval", "derivative", "hessian") for when in ("pre", "post")]
WORK = {"__call__": "j", "derivative": "j'", "hessian": "a Hessian action"}


def collective_errors(comm: MPI.Intracomm, place: str) -> CollectiveErrors:
    """A solver's failure only shortens the step, so it must not hide another rank's error."""
    return CollectiveErrors(comm, place, mild=(ConvergenceError,))


class InStep:
    """Stands for ``rf``.

    Parameters
    ----------
    own_comm, comm
        The ranks that share ``rf``'s tape, and all ranks that evaluate at the same time.
    """

    def __init__(
        self, rf: AbstractReducedFunctional, own_comm: MPI.Intracomm, comm: MPI.Intracomm
    ) -> None:
        self._rf = rf
        self._hooks = {name: collective_errors(own_comm, name) for name in HOOKS}
        self._work = {name: collective_errors(comm, place) for name, place in WORK.items()}

    def __getattr__(self, name: str) -> object:
        if name in WORK:
            return self._collective(name)
        return getattr(object.__getattribute__(self, "_rf"), name)

    def __call__(self, values: object) -> object:
        value = self._collective("__call__")(values)
        # A power of a negative number is complex, and an ensemble would not add that up.
        return AdjFloat("inf") if isinstance(value, complex) else value

    def _collective(self, name: str) -> Callable[..., object]:
        def call(*arguments: object, **keywords: object) -> object:
            # A hook has its own block, since the solves that follow it are collective.
            attributes = getattr(self._rf, "__dict__", {})
            hooks = {hook: attributes[hook] for hook in HOOKS if hook in attributes}
            wrapped = {hook: self._hooks[hook](hooks[hook]) for hook in hooks}
            attributes.update(wrapped)
            try:
                with self._work[name]:
                    return getattr(self._rf, name)(*arguments, **keywords)
            finally:
                attributes.update({h: hooks[h] for h in hooks if attributes.get(h) is wrapped[h]})

        return call
