"""Decides which blocks get a stand-in, and shares the kept work between them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import (
    AssembleBlock,
    GenericSolveBlock,
    NonlinearVariationalSolveBlock,
)
from pyadjoint import Block
from ufl.algorithms import expand_derivatives

from .._internals import TapedSolve, boundary_indices, taped_solve
from .blocks import KeptIntegral, KeptSolve
from .equation import Equation
from .jacobian import Jacobian
from .linear_solvers import flat_parameters
from .template import Template, form_key, terminals

UNDERSTOOD_KEYWORDS = {
    "solver_parameters",
    "nullspace",
    "transpose_nullspace",
    "near_nullspace",
    "options_prefix",
}
ADJOINT_HOOKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")
# More Jacobians of one form than this take turns, so that a long time loop holds few factors.
MOST_FACTORS = 8


class NotCacheable(Exception):  # noqa: N818
    """The message says why a block is left to pyadjoint."""


class Library:
    """The templates and Jacobians of one tape, on which the ``varying`` variables are not data."""

    def __init__(self, varying: list[Any]) -> None:
        self._varying = set(varying)
        self._templates: dict[Hashable, Any] = {}
        self._jacobians: dict[Hashable, dict[Hashable, Jacobian]] = {}

    def stand_in(self, block: Block) -> Block:
        """Return a faster block with the same values, or raise `NotCacheable`."""
        if type(block) is AssembleBlock:
            _check_form(block.form)
            if block.form.arguments():
                raise NotCacheable("it assembles a vector")
            key = form_key(block.form)
            if key not in self._templates:
                self._templates[key] = Template(block.form)
            return KeptIntegral(block, block.form, self._templates[key])
        taped = taped_solve(block)
        if taped is None:
            is_solve = isinstance(block, GenericSolveBlock)
            raise NotCacheable("it solves an assembled system" if is_solve else "")
        return self._kept_solve(block, taped)

    def _kept_solve(self, block: Any, taped: TapedSolve) -> KeptSolve:
        keywords = {
            name: value
            for name, value in taped.keywords.items()
            if value is not None and not _is_default(name, value)
        }
        taped = replace(taped, keywords=keywords)
        _check_solve(block, taped)
        bcs = list(block.bcs)
        setting = (
            tuple((boundary_indices(bc), repr(bc.sub_domain)) for bc in bcs),
            repr(sorted(flat_parameters(keywords).items())),
            tuple((k, id(v)) for k, v in sorted(keywords.items()) if k != "solver_parameters"),
        )
        given = terminals(taped.residual)
        states = tuple(terminal is taped.state for terminal in given)
        own_jacobian = None if taped.jacobian is None else form_key(taped.jacobian)
        key = (form_key(taped.residual), states, taped.is_linear, own_jacobian, setting)
        if key not in self._templates:
            _check_jacobian(taped)
            self._templates[key] = Equation(taped, bcs)
        equation = self._templates[key]
        identity = tuple(_identity(given[index]) for index in equation.jacobian_slots)
        alike = self._jacobians.setdefault((form_key(equation.jacobian_form), setting), {})
        if identity not in alike and len(alike) < MOST_FACTORS:
            alike[identity] = Jacobian(equation.jacobian_form, bcs, keywords)
        jacobian = alike.get(identity) or next(reversed(alike.values()))
        kept = KeptSolve(block, taped.residual, equation, jacobian)
        if isinstance(block, NonlinearVariationalSolveBlock):
            # pyadjoint reads all of a solver object's boundary values live. For those that the
            # tape computes, that is wrong: its derivative then fails a Taylor test.
            conditions = (
                v for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC)
            )
            kept.live = [v for v in conditions if v.checkpoint not in self._varying]
        return kept


def _is_default(name: str, value: Any) -> bool:
    defaults = {"restrict": False, "pre_apply_bcs": True}
    return name in defaults and value == defaults[name] or isinstance(value, dict) and not value


def _identity(terminal: Any) -> Hashable:
    return tuple(terminal.values()) if isinstance(terminal, fd.Constant) else id(terminal)


def _check_form(form: Any) -> None:
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise NotCacheable("it holds an interpolation, a cofunction or an external operator")
    meshes = {*form.ufl_domains(), *(f.function_space().mesh() for f in form.coefficients())}
    if len({part for mesh in meshes for part in mesh}) > 1:
        raise NotCacheable("it spans several meshes")
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        raise NotCacheable("its measure has subdomain data")


def _check_solve(block: Any, taped: TapedSolve) -> None:
    _check_form(taped.residual)
    if unknown := sorted(taped.keywords.keys() - UNDERSTOOD_KEYWORDS):
        raise NotCacheable(f"it was given {', '.join(unknown)}")
    if any(type(condition) is not fd.DirichletBC for condition in block.bcs):
        raise NotCacheable("it has a boundary condition that is not a DirichletBC")
    forward, adjoint = map(flat_parameters, (block.forward_kwargs, block.adj_kwargs))
    if any(getattr(block, hook) for hook in ADJOINT_HOOKS) or forward != adjoint:
        raise NotCacheable("its adjoint has options or callbacks of its own")
    if block.forward_args:
        raise NotCacheable("it was given positional options")


def _check_jacobian(taped: TapedSolve) -> None:
    if taped.jacobian is None:
        return
    _check_form(taped.jacobian)
    exact = expand_derivatives(fd.derivative(taped.residual, taped.state))
    given = expand_derivatives(taped.jacobian)
    same = exact.signature() == given.signature() and terminals(exact) == terminals(given)
    if not same and not taped.is_linear:
        raise NotCacheable("it has a Jacobian of its own")
