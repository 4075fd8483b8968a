"""The curvature that the state equations on the tape add to j, for the second-order metric."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import Tape
from ufl.algorithms import expand_derivatives

from ..compat import assembler
from ..fem.controls import ControlSpace
from ..fem.values import entries
from ..linalg.layout import Array, owned_rows
from .cache.cache import Cache
from .cache.solves import CachedSolve

# The adjoint counts as a multiple of the state to this fraction of its norm.
SELF_ADJOINT = 1e-4
NO_STATE = (
    "SecondOrder needs a state equation A(φ)u = f on the tape, with A symmetric positive "
    "definite, but {}. Use LBFGS(H1(…)) or Newton instead."
)


class StateCurvature:
    """2 Σ w·Bᵀ A⁻¹ B, over the state equations A(φ)u = f, with B = ∂(A(φ)u)/∂φ.

    Where the adjoint state is a multiple of u, as in compliance, w is that multiple's size, so
    that the term has the scale of j. Otherwise w is 1. If A depends on φ through other steps on
    the tape, such as a filter, B includes them.

    Attributes
    ----------
    point
        What the caller gave to the last `linearise`.
    """

    def __init__(self, cache: Cache, space: ControlSpace) -> None:
        if not cache.is_on:
            raise ValueError(NO_STATE.format("the cache, which finds it, is off or does not apply"))
        self._space = space
        self._controls = cache.graph.controls
        with cache.tape.marked_control_dependents(space.controls):
            self._terms = [_Term(block) for block in _state_solves(cache)]
        self._inputs = list(dict.fromkeys(v for t in self._terms for v in t.inputs.values()))
        self._upstream = Tape([cache.replayer(b) for b in cache.graph.computing(self._inputs)])
        self.point: object = None

    def linearise(self, point: object, factor: float) -> None:
        """Take the matrices from the tape, which must hold the adjoint of factor·j."""
        for term in self._terms:
            term.linearise(factor)
        self.point = point

    def product(self, direction: Array) -> Array:
        """Apply the term. This overwrites the tape's tangent and adjoint values."""
        return self._through_upstream(direction, _Term.push_back)

    def local_part(self) -> Array:
        """Return the diagonal of 2 Σ w·Bᵀ diag(A)⁻¹ B, lumped over any steps before the solve.

        In a grey design the term acts like a mass matrix, and far outweighs a small γ·ε.
        """
        ones = np.ones(self._space.layout.size)
        return np.abs(self._through_upstream(ones, _Term.push_back_locally))

    def _through_upstream(self, direction: Array, apply: Callable[["_Term"], None]) -> Array:
        upstream = self._upstream
        upstream.reset_variables(("adjoint", "tlm"))
        for variable in self._controls + self._inputs:
            variable.reset_variables(("adjoint", "tlm"))
        for variable, value in zip(self._controls, self._space.unpack(direction), strict=True):
            variable.tlm_value = value
        with upstream.marked_control_dependents(self._space.controls):
            upstream.evaluate_tlm(markings=True)
            for term in self._terms:
                apply(term)
            upstream.evaluate_adj(markings=True)
        parts = enumerate(variable.adj_value for variable in self._controls)
        return self._space.embed((index, part) for index, part in parts if part is not None)


class _Term:
    """One state equation's term."""

    def __init__(self, block: CachedSolve) -> None:
        self._block = block
        equation = block.equation
        self.inputs = block.relevant(markings=True)
        in_operator = self.inputs.keys() & set(equation.jacobian_slots)
        if in_operator:
            self.inputs = {index: self.inputs[index] for index in sorted(in_operator)}
        self._assemblers = {}
        for index in self.inputs:
            space = equation.space(index)
            form = fd.derivative(equation.form, equation.variable(index), fd.TrialFunction(space))
            form = expand_derivatives(form)
            is_real = any(part.ufl_element().family() == "Real" for part in space)
            self._assemblers[index] = assembler(form, mat_type="matfree" if is_real else "aij")
        self._matrices = {index: kept.allocate() for index, kept in self._assemblers.items()}
        self._weight = 1.0

    def linearise(self, factor: float) -> None:
        block = self._block
        block.linearise()
        for index, kept in self._assemblers.items():
            kept.assemble(tensor=self._matrices[index])
        pair = np.array([entries(block.output.saved_output), entries(block.adj_state)])
        (states, cross), (_, adjoints) = block.equation.state.comm.allreduce(pair @ pair.T)
        is_multiple = cross**2 > (1 - SELF_ADJOINT**2) * states * adjoints
        self._weight = abs(factor * cross / states) if is_multiple else 1.0

    def push_back(self) -> None:
        """Add 2w·Bᵀ A⁻¹ B times the inputs' tangents to their adjoint values."""
        block = self._block
        block.load_jacobian()
        load = fd.Cofunction(block.equation.state.function_space().dual())
        for index, variable in self.inputs.items():
            if variable.tlm_value is not None:
                with variable.tlm_value.dat.vec_ro as tangent, load.dat.vec as total:
                    self._matrices[index].petscmat.multAdd(tangent, total, total)
        response = block.jacobian.solve(load)
        for index, variable in self.inputs.items():
            pulled = fd.Cofunction(variable.output.function_space().dual())
            with response.dat.vec_ro as source, pulled.dat.vec_wo as target:
                self._matrices[index].petscmat.multTranspose(source, target)
                target.scale(2 * self._weight)
            variable.add_adj_output(pulled)

    def push_back_locally(self) -> None:
        """Do the same with the diagonal of 2w·Bᵀ diag(A)⁻¹ B, for the inputs that are fields."""
        self._block.load_jacobian()
        compliances = self._block.jacobian.inverse_diagonal()
        for index, variable in self.inputs.items():
            matrix = self._matrices[index].petscmat
            if variable.tlm_value is None or matrix.getType() == "python":
                continue
            rows = owned_rows(matrix).power(2)
            squares = PETSc.Mat().createAIJ(
                matrix.getSizes(), csr=(rows.indptr, rows.indices, rows.data), comm=matrix.comm
            )
            pulled = fd.Cofunction(variable.output.function_space().dual())
            with compliances.dat.vec_ro as source, pulled.dat.vec_wo as target:
                squares.multTranspose(source, target)
                target.array[:] *= 2 * self._weight * entries(variable.tlm_value)
            squares.destroy()
            variable.add_adj_output(pulled)


def _state_solves(cache: Cache) -> list[CachedSolve]:
    """Return the solves whose operator the control changes, or else the last ones it feeds."""
    solves = [block for block in cache.blocks.values() if isinstance(block, CachedSolve)]
    solves = [block for block in solves if block.relevant(True) and block.adj_state is not None]
    if not solves:
        raise ValueError(NO_STATE.format("the cache found no solve that j and the control share"))
    states = [b for b in solves if b.relevant(True).keys() & set(b.equation.jacobian_slots)]
    if not states:
        feeding = cache.graph.computing(v for b in solves for v in b.inputs.values())
        earlier = set(map(cache.replayer, feeding))
        states = [block for block in solves if block not in earlier]
    for block in states:
        block.linearise()
        if not block.jacobian.is_positive_definite():
            name = block.output.output.name()
            raise ValueError(NO_STATE.format(f"the operator that is solved for {name!r} is not"))
    return states
