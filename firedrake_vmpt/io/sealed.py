"""Checkpoint files that appear whole or not at all, and that show any damage.

A file is Firedrake's HDF5, followed by a mark and the SHA-256 of all that precedes the mark.
HDF5 ignores that tail. Under MPI it may hang on a damaged file, so the sum is checked first.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import firedrake as fd
import h5py
from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .checkpoint_format import FORMAT_VERSION, Header, from_format_1

MARK = b"firedrake_vmpt sha256\n"
GROUP = "/firedrake_vmpt"


@contextmanager
def writing(path: Path, comm: MPI.Intracomm, header: Header) -> Iterator[fd.CheckpointFile]:
    """Write beside ``path``, and replace it only once all is on the disk."""
    partial = _partial(path)
    with fd.CheckpointFile(str(partial), "w", comm=comm) as file:
        yield file
    comm.barrier()
    on_first_rank(comm, lambda: _seal(partial, path, header))


def read_header(path: Path, comm: MPI.Intracomm) -> Header:
    """Check the file, and return what was stored with it."""
    return on_first_rank(comm, lambda: _read_header(path))


def check_writable(path: Path, comm: MPI.Intracomm) -> None:
    def try_writing() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _partial(path).touch()
            _partial(path).unlink()
        except OSError as error:
            raise OSError(
                f"The checkpoint {path} cannot be written: {error}. Choose another folder."
            ) from None

    on_first_rank(comm, try_writing)


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _seal(partial: Path, path: Path, header: Header) -> None:
    with h5py.File(partial, "r+") as file:
        group = file.require_group(GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["header"] = json.dumps(header)
    with partial.open("r+b") as file:
        file.write(MARK + _digest(file, partial.stat().st_size))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _read_header(path: Path) -> Header:
    size = path.stat().st_size - len(MARK) - hashlib.sha256().digest_size
    is_whole = False
    if path.is_file() and size > 0:
        with path.open("rb") as file:
            expected = MARK + _digest(file, size)
            is_whole = file.read() == expected
    if not is_whole:
        raise ValueError(
            f"{path} is damaged, or is not a VMPT checkpoint. It was left as it is. Restore it "
            "from a copy, or give another path to start afresh."
        )
    with h5py.File(path, "r") as file:
        version = int(file[GROUP].attrs["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade firedrake_vmpt."
            )
        header = json.loads(file[GROUP]["header"][()])
    return from_format_1(header) if version == 1 else header


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    while size and (chunk := file.read(min(size, 1 << 20))):
        digest.update(chunk)
        size -= len(chunk)
    return digest.digest()
