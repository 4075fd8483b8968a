"""`Prior`, and what the regularisation on the tape tells about the base that suits a control."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyadjoint import Control

from ..fem.controls import Field
from ..fem.measures import entries_for, length_scale
from ..fem.nodal import is_nodal, shaped_for
from ..linalg.layout import Array, Layout, owned_rows, round_off, set_option
from ..linalg.operator import SparseMatrix
from ..subproblem.preconditioner import LinearAlgebra
from .adaptive import gradient_weights
from .assembled import MARGIN, block_diagonal, is_definite
from .base import (
    BaseMetric,
    Block,
    Site,
    Suggestion,
    WeightedBase,
    Weights,
    assembled,
    constants,
    is_continuous,
    masses,
    sobolev_form,
)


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
        return [_shifted(matrix if _is_proper(matrix) else _made_proper(matrix, site), site)]

    def _key(self, site: Site) -> Hashable:
        prior = site.problem.model.prior
        if prior is None:
            return site.control
        term_weights = site.evaluate().evaluation.prior_weights
        return Prior, float(self.weight), prior.key(site.control, term_weights)

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        prior = site.problem.model.prior
        assert prior is not None
        if site.control in prior.varies:
            return True
        before = assembled.evaluate().evaluation.prior_weights
        return site.evaluate().evaluation.prior_weights is not before

    def _lower_bound(self) -> float | None:
        return None if self.adaptive else 1 / max(float(self.weight), 1.0)

    @classmethod
    def _suggest(cls, site: Site, terms: "LocalTerms") -> Suggestion | None:
        if not terms.is_convex_prior(site):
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


@dataclass
class LocalTerms:
    """The Hessian R of the terms of j that the state does not reach. It solves no state equation.

    Attributes
    ----------
    unchosen
        The controls that still need a base. R is read on these, once it is asked for.
    """

    sites: list[Site]
    unchosen: set[int]
    algebra: LinearAlgebra

    def is_readable(self, site: Site) -> bool:
        is_field = not any(field.is_global for field in site.fields)
        return is_field and site.problem.model.prior is not None

    @cached_property
    def _read(self) -> tuple[SparseMatrix, Array, Array]:
        """R, shifted as in `Prior`, its diagonal, and the entries that it reaches.

        Unless equalities restrict the controls, a block that repeats is as convex as its first
        copy. Then the matrix has zeros in its place.
        """
        admissible = self.sites[0].problem.admissible
        is_restricted = admissible.equalities.any() or bool(admissible.simplices)
        is_restricted |= admissible.layout.any(admissible.fixed) or bool(admissible.prolongation)
        diagonal = np.zeros(len(self.sites[0].x))
        is_reached = np.zeros(len(diagonal), bool)
        blocks: list[Block] = []
        known: dict[Hashable, tuple[Block, slice]] = {}
        for site in self.sites:
            is_wanted = site.control in self.unchosen and self.is_readable(site)
            key = Prior()._key(site) if is_wanted else site.control
            own = site.entries
            block: Block = np.zeros_like(diagonal[own])
            if key in known:
                first, entries = known[key]
                diagonal[own] = diagonal[entries]
                is_reached[own] = is_reached[entries]
                block = first if is_restricted else block
            else:
                matrix = Prior()._hessian(site) if is_wanted else None
                if matrix is not None and _is_proper(matrix):
                    is_reached[own] = matrix.getDiagonal().array_r != 0
                    block = _shifted(matrix, site)
                    diagonal[own] = np.abs(block.getDiagonal().array_r)
                known[key] = (block, own)
            blocks.append(block)
        return block_diagonal(self.sites[0].problem.model.space, blocks), diagonal, is_reached

    @property
    def diagonal(self) -> Array:
        return self._read[1]

    @cached_property
    def is_convex(self) -> bool:
        """Whether R is positive definite on the admissible directions that it reaches."""
        steps = self.sites[0].problem.admissible.steps_from(self.sites[0].x)
        hessian = self._read[0]
        diagonal = hessian.petsc.getDiagonal().array
        lower = np.where(diagonal, steps.lower, 0.0)
        upper = np.where(diagonal, steps.upper, 0.0)
        return is_definite(hessian, replace(steps, lower=lower, upper=upper), self.algebra)

    def is_curved(self, site: Site) -> bool:
        if not self.is_readable(site):
            return False
        hessian, _, is_reached = self._read
        return hessian.layout.any(is_reached[site.entries])

    def is_convex_prior(self, site: Site) -> bool:
        """Tell whether R is convex, and reaches all entries of a control on which j depends."""
        if not self.is_curved(site) or not self.is_convex:
            return False
        own = site.entries
        matters = (site.evaluate().gradient[own] != 0) & ~site.problem.admissible.fixed[own]
        hessian, _, is_reached = self._read
        return not hessian.layout.any(matters & ~is_reached[own])

    def gradient_term(self, site: Site) -> dict[str, float] | None:
        """Fit the entries of R by l2·M + h1·K, and return these weights if h1 counts.

        M and K are the mass and the stiffness matrix. Where l2 is less than h1/|Ω|^(2/d), as it is
        for a double well, it is raised to that.
        """
        field, *others = site.fields
        if others or not self.is_curved(site) or not is_continuous(field.space):
            return None
        hessian = Prior()._hessian(site)
        assert hessian is not None
        forms = (sobolev_form(field.space, 0, 1.0), sobolev_form(field.space, 1.0, 0))
        rows = [owned_rows(matrix) for matrix in (*map(assembled, forms), hessian)]
        weights = site.once_per_space(masses) ** -2.0
        sums = [[weights @ (a * b).sum(axis=1) for a in rows] for b in rows]
        gram = site.problem.admissible.layout.sum(sums)
        h1 = float(gradient_weights(gram[:, :, None])[0])
        if h1 == 0:
            return None
        l2 = float(gram[0, 2] - h1 * gram[0, 1]) / float(gram[0, 0])
        return {"h1": h1, "l2": max(l2, h1 / length_scale(field.mesh) ** 2)}


def _is_proper(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is finite, and not zero."""
    return 0 < cast(float, matrix.norm()) < np.inf


def _shifted(matrix: PETSc.Mat, site: Site) -> PETSc.Mat:
    """Add a multiple of the diagonal in place, since a prior may not see constants or ramps.

    On one wave across the mesh, that adds a small fraction to the curvature. In H(div) and H(curl),
    half of all fields are as soft as a constant, so that takes the wave's place if it is seen.
    """
    comm = site.problem.model.space.comm
    diagonal = matrix.getDiagonal()
    sizes = np.abs(diagonal.array_r)
    sizes[sizes == 0] = comm.allreduce(sizes.sum()) / diagonal.getSize()

    def relative_curvature(entries: Array) -> float:
        probe = matrix.createVecRight()
        image = matrix.createVecLeft()
        probe.array[:] = entries
        matrix.mult(probe, image)
        return abs(image.dot(probe)) / (comm.allreduce(entries**2 @ sizes) or 1.0)

    curvature = relative_curvature(site.once_per_space(_wave))
    if any(map(_has_large_kernel, site.fields)):
        of_constants = relative_curvature(site.once_per_space(constants))
        curvature = of_constants if of_constants > round_off(1.0) else curvature
    diagonal.array[:] = MARGIN * curvature * sizes
    set_option(matrix, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def _has_large_kernel(field: Field) -> bool:
    return field.space.ufl_element().sobolev_space in (ufl.HDiv, ufl.HCurl)


def _wave(site: Site) -> Array:
    return np.concatenate([_wave_on(field) for field in site.fields])


def _wave_on(field: Field) -> Array:
    """Return one period across the mesh along each axis, with phases that break any symmetry."""
    mesh = field.mesh
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = np.min(mesh.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
    highs = np.max(mesh.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
    lengths = np.where(highs > lows, highs - lows, 1.0)
    position = fd.SpatialCoordinate(mesh)
    if not is_nodal(field):
        shape = field.space.value_shape
        amplitudes = np.cos(2.0 * np.arange(field.space.value_size) + 0.3).reshape(shape)
        formula = ufl.as_ufl(1.0)
        for place, low, length in zip(position, lows, lengths, strict=True):
            formula *= fd.sin(2 * np.pi * (place - fd.Constant(low)) / fd.Constant(length) + 0.5)
        return entries_for(field, formula * fd.Constant(amplitudes))
    wave = np.cos(2.0 * (np.arange(field.size) % field.width) + 0.3)
    for place, low, length in zip(position, lows, lengths, strict=True):
        coordinate = shaped_for(field, [place] * field.width)
        places = field.read(fd.Function(field.space).interpolate(coordinate))
        wave *= np.sin(2 * np.pi * (places - low) / length + 0.5)
    return wave


def _made_proper(matrix: PETSc.Mat, site: Site) -> PETSc.Mat:
    """Stand in for a Hessian that is infinite, as that of φ^1.5 is at 0, or that vanishes."""
    volumes = site.once_per_space(masses)
    layout = Layout(site.problem.model.space.comm, len(volumes))
    diagonal = matrix.getDiagonal().array_r
    is_finite = np.isfinite(diagonal)
    stiffest = layout.max(np.append(diagonal[is_finite] / volumes[is_finite], 0.0)) or 1.0
    rows = owned_rows(matrix)
    rows.data[~np.isfinite(rows.data)] = 0.0
    is_lost = ~is_finite | (not layout.any(rows.data))
    return layout.matrix(rows + layout.diagonal(is_lost * stiffest * volumes))
