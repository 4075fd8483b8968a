"""The base of the callbacks that write a run to files."""

from collections.abc import Sequence

from mpi4py import MPI

from .records import Iteration, Record


class Monitor:
    """A callback that also sees the start and the end of a run."""

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        """Get ready. ``earlier`` is the history so far, of a run that resumes."""

    def __call__(self, iteration: Iteration) -> None:
        raise NotImplementedError

    def end(self, iteration: Iteration) -> None:
        """See the last iterate."""
