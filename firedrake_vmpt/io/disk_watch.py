"""Ends the job if the disk fills under HDF5, which then leaves all ranks waiting for each other.

No rank gets an exception, and no Python thread can run meanwhile. So this file runs as a process.
"""

import os
import select
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The disk counts as full if a file cannot take so many bytes beyond the size of the one in hand.
BLOCK = 2**16


@contextmanager
def watching(path: Path, patience: float) -> Iterator[None]:
    """Kill this process if the disk is full and ``path`` has not grown for so many seconds."""
    command = [sys.executable, "-I", "-S", __file__, str(path), str(patience)]
    with ExitStack() as stack:
        with suppress(OSError):  # Where no process can be started, the write must still go on.
            watch = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
            stack.callback(watch.kill)
        yield


def _watch(path: Path, patience: float) -> None:
    writer, size, probe = os.getppid(), -1, path.with_name(path.name + ".probe")
    while not select.select([sys.stdin], [], [], patience)[0]:  # The pipe ends with the writer.
        before, size = size, path.stat().st_size if path.exists() else 0
        try:
            with probe.open("wb") as file:
                file.seek(size)
                file.write(bytes(BLOCK))
        except OSError as error:
            if size == before:
                with suppress(OSError):
                    text = f"VMPT aborts the job: {path} cannot grow, and its writers are stuck"
                    print(f"{text}: {error}. Any earlier file is whole.", file=sys.stderr)
                os.kill(writer, signal.SIGKILL)
        finally:
            probe.unlink(missing_ok=True)


if __name__ == "__main__":
    _watch(Path(sys.argv[1]), float(sys.argv[2]))
