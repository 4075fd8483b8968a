"""The metrics that users give as forms: `FormMetric`, and a control's ``riesz_map``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Control

from ..compat import riesz_inner_product
from ..fem.placement import placed
from ..linalg.factor import is_symmetric
from ..linalg.layout import Array
from ..tape.in_step import collective_errors
from .base import BaseMetric, Block, Site, Suggestion, Weights, assembled, sobolev_form
from .prior import LocalTerms
from .shape import first_weight, is_shape
from .sobolev import H1, L2, Euclidean


@dataclass(frozen=True, eq=False)
class FormMetric(BaseMetric):
    """a(p, y) = form(p, y, control), for any symmetric positive bilinear UFL form.

    Parameters
    ----------
    form
        Gets a trial function, a test function and a ``Function`` that holds the iterate. If the
        form uses the iterate, it is assembled again in every iteration.
    """

    form: Callable[[fd.Argument, fd.Argument, fd.Function], ufl.Form]
    _may_be_seminorm = True

    def __post_init__(self) -> None:
        if isinstance(self.form, ufl.BaseForm) or not callable(self.form):
            raise TypeError(
                "FormMetric takes a function, as in FormMetric(lambda p, y, control: p * y * dx)."
            )

    def _blocks(self, site: Site) -> list[Block]:
        model = site.problem.model
        form, iterate = site.once(self._form_and_iterate)
        model.space.fill(iterate, site.control, site.x)
        placement = model.reference
        if placement and self._follows_iterate(site):
            placement = site.evaluate().evaluation.configuration.placement
        with placed(placement):
            matrix = assembled(form)
        if np.isfinite(matrix.norm()) and not is_symmetric(matrix):
            raise ValueError("The form of FormMetric is not symmetric: a(p, y) must equal a(y, p).")
        return [matrix]

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        return self._follows_iterate(site)

    def _is_surely_positive(self) -> bool:
        return False

    def _with_l2(self, site: Site, diagonal: Array) -> BaseMetric:
        """Add about the multiple of the form's weight that `H1` would add."""
        form, iterate = site.once(self._form_and_iterate)
        space = iterate.function_space()
        mesh = site.fields[0].mesh
        mass = assembled(sobolev_form(space, 0, 1.0)).getDiagonal().sum()
        dimension = mesh.topological_dimension
        spacing = mesh.comm.allreduce(mesh.cell_set.size) ** (-1 / dimension)
        # For H¹, the diagonal is about 2d/h² times that of the mass, as with finite differences.
        weight = mesh.comm.allreduce(diagonal.sum()) / mass * spacing**2 / (2 * dimension)
        whole = form + sobolev_form(space, 0, weight)
        return FormMetric(lambda p, y, control: fd.replace(whole, {iterate: control}))

    def _detached(self) -> Self:
        return self

    def _follows_iterate(self, site: Site) -> bool:
        form, iterate = site.once(self._form_and_iterate)
        return iterate in set(form.coefficients())

    def _form_and_iterate(self, site: Site) -> tuple[ufl.Form, fd.Function]:
        if any(field.is_global for field in site.fields):
            raise ValueError(
                f"FormMetric cannot act on {site.name}, which holds a number or a Real space. Use "
                "L2(weight) for it."
            )
        model = site.problem.model
        space = model.space.whole_space(site.control)
        iterate = model.space.fill(fd.Function(space), site.control, site.x)
        with collective_errors(model.functional.comm, "FormMetric.form"):
            form = self.form(fd.TrialFunction(space), fd.TestFunction(space), iterate)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise TypeError("The function of FormMetric must return a bilinear form in p and y.")
        return form, iterate


class RieszMetric(BaseMetric):
    """The default's rule for a control with a ``riesz_map``: that product, made adaptive."""

    @classmethod
    def _suggest(cls, site: Site, terms: LocalTerms) -> Suggestion | None:
        if not has_riesz_map(site.problem.model.space.controls[site.control]):
            return None
        if is_shape(site):  # Strain limits its first step.
            return Suggestion("it has a riesz_map", [{"l2": first_weight(site)}])
        return Suggestion("it has a riesz_map", [{"l2": 1.0, "adaptive": 1.0}])

    @classmethod
    def _from_weights(cls, weights: Weights, control: Control) -> BaseMetric | None:
        if not has_riesz_map(control):
            return None
        weight = weights[0]["l2"]
        adaptive = bool(weights[0].get("adaptive"))
        product = control.riesz_map
        if isinstance(product, fd.RieszMap):
            product = riesz_inner_product(product)
        if isinstance(product, fd.Form):
            test, trial = product.arguments()
            scale = fd.Constant(weight)
            return FormMetric(
                lambda p, y, _: scale * fd.replace(product, {trial: p, test: y}), adaptive=adaptive
            )
        named = {"L2": L2(weight), "H1": H1(weight, weight), "l2": Euclidean(weight)}
        if str(product) not in named:
            raise ValueError(
                f'VMPT needs the inner product behind riesz_map={control.riesz_map!r}. Use "L2", '
                '"H1", "l2" or a RieszMap, or pass the form as metric=FormMetric(…).'
            )
        return replace(named[str(product)], adaptive=adaptive)


def has_riesz_map(control: Control) -> bool:
    return control.riesz_map is not None and isinstance(control.control, fd.Function)
