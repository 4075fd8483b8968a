"""Puts meshes at given coordinates."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import firedrake as fd

from ..linalg.layout import Array
from .controls import Value
from .values import copy_values, duplicate

Placement = list[tuple[fd.MeshGeometry, fd.Function]]


def place(placement: Placement) -> None:
    for mesh, coordinates in placement:
        copy_values(mesh.coordinates, coordinates)


def place_anew(placement: Placement) -> None:
    """Place meshes for the next tape, which would otherwise go on from the last one's values."""
    place(placement)
    for mesh, _ in placement:
        mesh.create_block_variable()
        mesh.coordinates.create_block_variable()


@contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Give some meshes other coordinates for a while."""
    before = [(mesh, duplicate(mesh.coordinates)) for mesh, _ in placement]
    place(placement)
    try:
        yield
    finally:
        place(before)


@dataclass(frozen=True)
class MeshConfiguration:
    """The meshes at one point.

    Attributes
    ----------
    placement
        The coordinates of each, after its last move.
    quality, margin
        The worst cell's mean ratio after any move, and the factor by which it may still fall.
    """

    placement: Placement = field(default_factory=list)
    quality: float = 1.0
    margin: float = math.inf

    def coordinates(self, mesh: fd.MeshGeometry) -> fd.Function:
        return next(coordinates for own, coordinates in self.placement if own is mesh)


class Moves(Protocol):
    """How the controls move meshes."""

    @property
    def reference(self) -> Placement:
        """The coordinates before any move."""

    def at(self, values: Sequence[Value]) -> MeshConfiguration:
        """Return where the meshes go, or raise ``ConvergenceError`` if that spoils one."""

    def pull_back(self, x: Array, mesh: fd.MeshGeometry, forces: fd.Cofunction) -> Array:
        """Turn a derivative by a moved mesh's coordinates into one by the controls."""
