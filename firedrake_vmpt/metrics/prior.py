"""`Prior`: the Hessian of the regularisation that is on the tape."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import Control

from ..fem.controls import Field
from ..fem.measures import lumped
from ..fem.nodal import is_nodal, shaped_for
from ..linalg.layout import Array, Layout, owned_rows, set_option
from .base import BaseMetric, Block, Site, Suggestion, WeightedBase, Weights

if TYPE_CHECKING:
    from .evidence import Evidence

# A prior may not see constants or ramps. They get this fraction of its curvature on one wave.
SHIFT = 1e-2


@dataclass(frozen=True, eq=False, repr=False)
class Prior(WeightedBase):
    """a(p, y) = weight·R''(φ)[p, y], where R is the part of j that the state does not reach.

    R is read from the tape. It may use the control through assignments, interpolations,
    projections and other solves with a mass matrix, which is lumped. Where R'' is not positive
    definite, its diagonal is raised until it is. `LBFGS` starts from this weight, and lowers it
    towards 1 as it finds softer directions. With ``adaptive=True`` the weight stays, and a multiple
    of L² is added that stands for the rest of j.
    """

    _is_hessian = True
    _wants_long_memory = True  # Each pair stands for one thing that the data tell.

    def _blocks(self, site: Site) -> list[Block]:
        matrix = self._hessian(site)
        if matrix is None:
            raise ValueError(
                f"Prior finds no term of j that is curved in {site.name} and that the state does "
                "not reach. It reads fields, but no numbers or Real spaces. Use L2 or H1 instead."
            )
        return [shifted(matrix if is_proper(matrix) else _made_proper(matrix, site), site)]

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        prior = site.problem.model.prior
        assert prior is not None
        if site.control in prior.varies:
            return True
        before = assembled.evaluate().evaluation.prior_weights
        return site.evaluate().evaluation.prior_weights != before

    def _lower_bound(self) -> float | None:
        return None if self.adaptive else 1 / max(float(self.weight), 1.0)

    @classmethod
    def _suggest(cls, evidence: "Evidence", control: int) -> Suggestion | None:
        if not evidence.has_convex_prior(control):
            return None
        return Suggestion("j has a convex prior in it", [{"prior": 1.0, "adaptive": 1.0}])

    @classmethod
    def _from_weights(cls, weights: Weights, control: Control) -> BaseMetric | None:
        found = [part.get("prior", 0.0) for part in weights]
        return cls(max(found), adaptive=bool(weights[0].get("adaptive"))) if all(found) else None

    def _hessian(self, site: Site) -> PETSc.Mat | None:
        model = site.problem.model
        evaluation = site.evaluate().evaluation
        term_weights = evaluation.prior_weights
        factor = float(self.weight) * model.functional.scale
        return model.prior_at(evaluation).matrix(site.control, term_weights, factor)


def is_proper(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is finite, and not zero."""
    return 0 < cast(float, matrix.norm()) < np.inf


def shifted(matrix: PETSc.Mat, site: Site) -> PETSc.Mat:
    """Add a small multiple of the diagonal, in place."""
    comm = site.problem.model.space.comm
    wave = matrix.createVecRight()
    wave.array[:] = site.once(_wave)
    image = matrix.createVecLeft()
    matrix.mult(wave, image)
    diagonal = matrix.getDiagonal()
    sizes = np.abs(diagonal.array_r)
    sizes[sizes == 0] = comm.allreduce(sizes.sum()) / diagonal.getSize()
    total = comm.allreduce(wave.array_r**2 @ sizes)
    diagonal.array[:] = SHIFT * abs(image.dot(wave)) / (total or 1.0) * sizes
    set_option(matrix, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def _wave(site: Site) -> Array:
    return np.concatenate([_wave_on(field) for field in site.fields])


def _wave_on(field: Field) -> Array:
    """Return one period across the mesh along each axis, with phases that break any symmetry."""
    mesh = field.mesh
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = np.min(mesh.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
    highs = np.max(mesh.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
    wave = np.cos(2.0 * (np.arange(field.size) % field.width) + 0.3)
    if not is_nodal(field):  # The entries have no places, and their signs are arbitrary anyway.
        return wave
    for axis, length in enumerate(np.where(highs > lows, highs - lows, 1.0)):
        coordinate = shaped_for(field, [fd.SpatialCoordinate(mesh)[axis]] * field.width)
        places = field.read(fd.Function(field.space).interpolate(coordinate))
        wave *= np.sin(2 * np.pi * (places - lows[axis]) / length + 0.5)
    return wave


def _made_proper(matrix: PETSc.Mat, site: Site) -> PETSc.Mat:
    """Stand in for a Hessian that is infinite, as that of φ^1.5 is at 0, or that vanishes."""
    masses = np.concatenate([lumped(field) for field in site.fields])
    layout = Layout(site.problem.model.space.comm, len(masses))
    diagonal = matrix.getDiagonal().array_r
    is_finite = np.isfinite(diagonal)
    stiffest = layout.max(np.append(diagonal[is_finite] / masses[is_finite], 0.0)) or 1.0
    rows = owned_rows(matrix)
    rows.data[~np.isfinite(rows.data)] = 0.0
    is_lost = ~is_finite | (not layout.any(rows.data))
    return layout.matrix(rows + layout.diagonal(is_lost * stiffest * masses))
