"""The objectives with kinks that users write."""

from collections.abc import Sequence

import numpy as np
from pyadjoint import Control
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.controls import ControlSpace
from ..fem.measures import Weight, lumped
from ..fem.nodal import is_nodal, nodal_values
from ..linalg.layout import Array

# Each costs an adjoint solve in every iteration, and a dense row in the subproblem.
MOST_FUNCTIONALS = 30


class L1:
    """The term ∫ weight·abs(m), as Σᵢ volumeᵢ·weightᵢ·abs(mᵢ) over the nodes and components of m.

    Parameters
    ----------
    weight
        A number ≥ 0, a ``Constant``, a ``Function``, an expression, or a list of components.
    control
        With several controls, the one meant: its ``Control``, its ``Function`` or its number.
    """

    def __init__(self, weight: Weight | Sequence[Weight], *, control: object = None) -> None:
        self.weight, self.control = weight, control
        if weight is None or isinstance(weight, int | float) and not 0 <= weight < np.inf:
            raise ValueError(f"The weight of L1 is {weight}. Give a finite number ≥ 0.")


class Maximum(AbstractReducedFunctional):
    """The largest of several functionals of the same controls, to pass in place of one.

    Parameters
    ----------
    functionals
        Reduced functionals. Those on the first one's tape share its replay.
    """

    def __init__(self, functionals: Sequence[AbstractReducedFunctional]) -> None:
        is_list = isinstance(functionals, Sequence)
        if not is_list or not all(isinstance(rf, AbstractReducedFunctional) for rf in functionals):
            raise TypeError("Maximum takes a list, as in Maximum([ReducedFunctional(j, m), …]).")
        nested = (rf.functionals if isinstance(rf, Maximum) else [rf] for rf in functionals)
        self.functionals: list[AbstractReducedFunctional] = [rf for rfs in nested for rf in rfs]
        if not 0 < len(self.functionals) <= MOST_FUNCTIONALS:
            raise ValueError(
                f"Maximum has {len(self.functionals)} functionals, and takes 1 to "
                f"{MOST_FUNCTIONALS}. For more, minimise a number that Pointwise keeps above each."
            )
        if len({tuple(id(c.control) for c in rf.controls) for rf in self.functionals}) > 1:
            raise ValueError("Give all functionals of Maximum the same controls, in one order.")
        self._largest, self.scale = self.functionals[0], 1.0

    @property
    def controls(self) -> Sequence[Control]:
        return self.functionals[0].controls

    def __call__(self, values: object) -> float:
        """Return the largest value."""
        levels = [rf(values) for rf in self.functionals]
        self._largest = self.functionals[int(np.argmax(levels))]
        return self.scale * max(levels)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> object:
        """Return the derivative of the functional that was the largest in the last call."""
        return self._largest.derivative(self.scale * adj_input, apply_riesz)

    def tlm(self, m_dot: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")

    def hessian(self, m_dot: object, *_: object, **__: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")


def read_nonsmooth(given: L1 | Sequence[L1] | None) -> list[L1]:
    terms = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(term, L1) for term in terms):
        raise TypeError(f"nonsmooth takes L1(weight) or a list of these, not {given!r}.")
    return terms  # type: ignore[return-value]


def l1_weights(space: ControlSpace, terms: Sequence[L1]) -> Array:
    """Return the weight of each entry's size."""
    weights = np.zeros(space.layout.size)
    for term in terms:
        fields = space.fields_of(control := space.find(term.control, "L1"))
        if not all(map(is_nodal, fields)):
            raise ValueError(
                f"L1 needs values at points, which {space.name(control)} lacks. Use a Lagrange or "
                "DG space for it."
            )
        values = nodal_values(space, control, term.weight, "The weight of L1", 0.0)
        if count := space.layout.count(~((values >= 0) & (values < np.inf))):
            raise ValueError(f"At {count} nodes, the weight of L1 is negative or not finite.")
        weights[space.entries_of(control)] += values * np.concatenate([lumped(f) for f in fields])
    return weights
