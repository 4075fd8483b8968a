"""Makes a failure on one rank a failure on all, or else aborts the job."""

import pickle
import sys
import time
import traceback
from contextlib import ContextDecorator, suppress
from functools import cache
from typing import NoReturn, cast

import numpy as np
from mpi4py import MPI

# A rank that has failed cannot tell slow ranks from ranks that are stuck in a collective. It waits
# for so many seconds, plus so many times what the work took before: Newton's method, for one,
# takes about that much longer at a bad point than at a good one.
GRACE = 20.0
SLOWDOWN = 20.0
# The seconds between two looks at the other ranks, which leave the core to them.
POLL = 1e-3


class CollectiveErrors(ContextDecorator):
    """A ``with`` block that all ranks of ``comm`` leave in the same way, or such a decorator.

    Parameters
    ----------
    place
        What runs inside, for messages.
    mild
        Exceptions that give way to any other, and to those before them, if ranks raise several.
    """

    def __init__(
        self, comm: MPI.Intracomm, place: str, mild: tuple[type[BaseException], ...] = ()
    ) -> None:
        self._comm = comm
        self._place = place
        self._mild = mild
        self._longest = 0.0
        self._passes = 0

    def __enter__(self) -> None:
        if self._comm.size > 1:
            self._meet(f"before {self._place}", None)  # The wait must not include a late arrival.
            self._started = time.perf_counter()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._comm.size == 1:
            return
        failures = self._meet(f"in {self._place}", error)
        took = time.perf_counter() - self._started
        self._passes = self._passes + 1
        # The first pass compiles kernels, so it counts only until there is a second.
        self._longest = max(self._longest, took) if self._passes > 2 else took
        if failures:
            rank, mildness, packed = min(failures, key=lambda failure: failure[1])
            is_ours = error is not None and self._mildness(error) == mildness
            if not (is_ours and isinstance(error, type(pickle.loads(packed)))):
                raise _unpacked(packed, f"It was raised on rank {rank}, in {self._place}.")

    def _mildness(self, error: BaseException) -> int:
        return next((i + 1 for i, kind in enumerate(self._mild) if isinstance(error, kind)), 0)

    def _meet(self, where: str, error: BaseException | None) -> list[tuple[int, int, bytes]]:
        """Return the rank, the mildness and the error of each rank that has failed."""
        comm = _private(self._comm)
        has_failed = np.array([error is not None], np.intc)
        request = comm.Iallreduce(MPI.IN_PLACE, has_failed, MPI.MAX)
        deadline = time.perf_counter() + GRACE + SLOWDOWN * self._longest
        while error is not None and not request.Test():
            if time.perf_counter() > deadline:
                self._abort(error)
            time.sleep(POLL)
        request.Wait()
        if not has_failed[0]:
            return []
        mine = None if error is None else (comm.rank, self._mildness(error), _pack(error))
        places, failures = zip(*comm.allgather((where, mine)), strict=True)
        if len(set(places)) > 1:
            if error is not None:
                self._abort(error)
            comm.Barrier()  # The rank that has failed ends this.
        return [failure for failure in failures if failure]

    def _abort(self, error: BaseException) -> NoReturn:
        with suppress(OSError):  # The log may be on the disk that is full.
            sys.stdout.flush()
        with suppress(OSError):
            print(
                "".join(traceback.format_exception(error))
                + f"VMPT aborts the job: rank {self._comm.rank} raised {error!r} in {self._place}, "
                "and the other ranks did not follow. They probably wait for it in a collective "
                "operation. Mend the cause, or raise on all ranks.",
                file=sys.stderr,
                flush=True,
            )
        self._comm.Abort(1)


def _pack(error: BaseException) -> bytes:
    """Pickle an error. One that does not survive that goes as its nearest base class that does."""
    attributes = [value for name, value in vars(error).items() if name != "__notes__"]
    with suppress(Exception):  # Any other content may be distributed, such as a Function.
        if all(isinstance(value, str | int | float | None) for value in (*error.args, *attributes)):
            packed = pickle.dumps(error)
            if str(pickle.loads(packed)) == str(error):
                return packed
    for kind in type(error).__mro__:
        with suppress(Exception):
            text = str(error) if kind is type(error) else repr(error)
            packed = pickle.dumps(kind(text))
            if isinstance(pickle.loads(packed), BaseException):
                return packed
    return pickle.dumps(RuntimeError(type(error).__name__))


def _unpacked(packed: bytes, note: str) -> BaseException:
    """Raise this directly: in a variable, it would keep its frames alive on some ranks only."""
    error = cast(BaseException, pickle.loads(packed))
    error.add_note(note)
    return error


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


def _private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return a duplicate, on which no message can meet a collective that the others are in."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), comm.Dup())
    return cast(MPI.Intracomm, comm.Get_attr(_key()))
