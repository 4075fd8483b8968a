"""Finds out whether j has become another function during a run."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .inputs import TapeInputs

# A j that its own evaluations change this often in a row will never stand still.
MOST_IN_A_ROW = 3


class Changes:
    """Compares stamps of the tape's inputs, and values of j where a stamp cannot tell.

    Attributes
    ----------
    count
        How often j was found to have changed.
    """

    def __init__(self, inputs: TapeInputs | None, with_data: bool, comm: MPI.Comm) -> None:
        self._inputs, self._with_data, self._comm = inputs, with_data, comm
        self._stamp: list[object] | None = None
        self._is_written_by_hooks = False
        self.count = self._in_a_row = 0

    def note_evaluation(self) -> None:
        if self._stamp is None:
            self._stamp = self._take_stamp()

    def found(self, may_have_been_touched: bool, value_differs: Callable[[], bool]) -> bool:
        """Tell whether j is another function than at the last call.

        Parameters
        ----------
        may_have_been_touched
            Whether a callback has run.
        value_differs
            Evaluates j again at the iterate, and compares.
        """
        previous, self._stamp = self._stamp, self._take_stamp()
        flags = (previous not in (None, self._stamp), not self._inputs or bool(self._inputs.opaque))
        is_written, is_opaque = map(bool, np.any(self._comm.allgather(flags), axis=0))
        # A hook may write the same values at every call, which a stamp takes for new ones.
        self._is_written_by_hooks |= is_written and self._in_a_row > 0
        changed = is_written and not self._is_written_by_hooks
        if not changed and (is_written or is_opaque and may_have_been_touched):
            changed = value_differs()
        self._in_a_row = self._in_a_row + 1 if changed else 0
        if self._in_a_row > MOST_IN_A_ROW:
            raise ValueError(
                "j has another value each time that it is evaluated at one point. A hook of j or "
                "of a Limit changes a value on the tape, or j is random. Make j a function of the "
                "controls alone, and change its parameters in a callback."
            )
        if changed:
            self._stamp, self.count = None, self.count + 1
        return changed

    def _take_stamp(self) -> list[object]:
        return self._inputs.stamp(self._with_data) if self._inputs else []
