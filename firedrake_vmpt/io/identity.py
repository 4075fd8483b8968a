"""Describes a problem in a checkpoint, and tells whether a description is of the one at hand."""

import math

import numpy as np

from ..fem.controls import Field
from ..linalg.layout import Array
from ..problem.feasibility import is_admissible
from ..problem.problem import TapedPoint, TapedProblem
from ..tape.fingerprint import Fingerprint
from .checkpoint_format import Header

# On other ranks or machines, j may differ by this much, plus so many times its solvers' tolerance.
SAME_VALUE, NOISE_FACTOR = 1e-7, 100
# Data that a loose solver made may differ by up to this share, and still be the same data.
SAME_DATA = 1e-3
# Limits and bounds are computed anew, and so are rounded anew.
SAME_LIMIT, SAME_BOUND = 1e-9, 1e-12
# A constraint may have solvers of its own, whose tolerance is not known. PETSc's default is this.
SAME_CONSTRAINT = 1e-5


class Identity:
    """A problem is known by its shape, and by a signature at the start and at the iterate."""

    def __init__(self, problem: TapedProblem) -> None:
        self._problem = problem
        self._model = problem.model
        self._space = problem.model.space
        self._noise = SAME_VALUE + NOISE_FACTOR * problem.model.noise

    def describe(self) -> Header:
        layout = self._space.layout
        admissible = self._problem.admissible
        nonlinear = self._problem.constraints.nonlinear
        limits = [admissible.row_lower, admissible.row_upper]
        limits += [side for function in nonlinear for side in (function.lower, function.upper)]
        vectors = [admissible.lower, admissible.upper]
        counts = {}
        for term in self._problem.terms:
            counts[term.name], own = term.signature()
            vectors += own
        for bound in vectors:
            finite = np.isfinite(bound)
            limits.append(layout.sum([finite.sum(), np.abs(bound[finite]).sum()]))
        return {
            "controls": [
                [f.control, int(layout.sum(f.size)), f.width, "" if f.is_global else _family(f)]
                for f in self._space.fields
            ],
            "constraints": {
                "simplex": len(admissible.simplices),
                "affine": len(admissible.rows),
                "nonlinear": sum(len(function.lower) for function in nonlinear),
            }
            | {name: count for name, count in counts.items() if count},
            "limits": np.concatenate(limits).tolist(),
            "scale": self._model.functional.scale,
        }

    def signature(self, point: TapedPoint) -> Header:
        """Return what j reads, and the values at the point, each with the size of its terms."""
        terms = self._space.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
        return self._model.fingerprint() | {
            "j": point.objective,
            "nonlinear": [point.constraints.tolist(), (np.abs(point.constraints) + terms).tolist()],
            "linear": self._moments(point.x).tolist(),
            "terms": {name: own.tolist() for name, own in self._term_moments(point).items()},
        }

    def other_shape(self, theirs: Header) -> str:
        """Say how the controls, the number of constraints or the scale differ, if they do."""
        ours = self.describe()
        for key in ("controls", "constraints", "scale"):
            if ours[key] != theirs.get(key, ours[key]):
                hint = ", where maximize counts as a negative one" if key == "scale" else ""
                return f"it has the {key} {theirs[key]}, not {ours[key]}{hint}"
        return ""

    def has_limits(self, theirs: Header, x: Array, signature: Header) -> bool:
        """Tell whether the bounds, the affine rows and all limits are those of the saved run."""
        admissible = self._problem.admissible
        inside = np.clip(x, admissible.lower, admissible.upper)
        return (
            np.allclose(self.describe()["limits"], theirs["limits"], SAME_LIMIT, SAME_BOUND)
            and not self._space.layout.any(np.abs(inside - x) > SAME_BOUND * np.abs(x))
            and is_admissible(admissible, inside, SAME_LIMIT)
            and self._space.layout.max(np.abs(admissible.prolong(x) - x))
            <= SAME_LIMIT * self._space.layout.max(np.abs(x))
            and (
                "linear" not in signature or self._agree(self._moments(x)[0], *signature["linear"])
            )
        )

    def other_signature(self, x: Array, signature: Header, first_j: float) -> str:
        """Say what differs at x. A noisy j proves little, so all that it reads must agree too."""
        point = self._problem.at(x)
        j = signature["j"]
        # A misfit that has fallen to 0 keeps the error of its state, which goes with its root.
        floor = self._noise * math.sqrt(abs(first_j) * (abs(j) + self._noise**2 * abs(first_j)))
        is_same = math.isclose(point.objective, j, rel_tol=self._noise, abs_tol=floor)
        if not is_same or "numbers" in signature and not self._reads(signature):
            return "j has other constants, data or values"
        if "nonlinear" in signature and not self._agree(point.constraints, *signature["nonlinear"]):
            return "its nonlinear constraints have other values"
        ours = self._term_moments(point) if "terms" in signature else {}
        for name, (values, _) in ours.items():
            theirs, sizes = signature["terms"].get(name, ([], []))
            if len(values) != len(theirs) or not self._agree(values, theirs, sizes):
                return f"its {name} term is another"
        return ""

    def _term_moments(self, point: TapedPoint) -> dict[str, Array]:
        pairs = zip(self._problem.terms, point.terms, strict=True)
        return {term.name: local.moments(self._problem.random_vector) for term, local in pairs}

    def _reads(self, theirs: Fingerprint) -> bool:
        ours = self._model.fingerprint()
        tolerances = {"numbers": SAME_VALUE, "data": min(self._noise, SAME_DATA)}
        return all(_same(ours[key], theirs[key], tolerances[key]) for key in tolerances)

    def _moments(self, x: Array) -> Array:
        """Return sums over the bounds and the affine rows, and the sizes of their terms."""
        admissible = self._problem.admissible
        bounds = np.nan_to_num([admissible.lower, admissible.upper], posinf=0.0, neginf=0.0)
        rows = np.vstack([bounds, admissible.rows])
        terms = [rows, rows * x, rows * rows]
        sums = [[f(term).sum(axis=1) for term in terms] for f in (np.positive, np.abs)]
        return self._space.layout.sum(sums).reshape(2, -1)

    def _agree(self, ours: Array, theirs: list[float], sizes: list[float]) -> bool:
        allowed = (SAME_CONSTRAINT + self._noise) * np.array(sizes) + SAME_BOUND**2
        return bool(np.all(np.abs(ours - theirs) <= allowed))


def _family(field: Field) -> str:
    element = field.space.ufl_element()
    return f"{element.family()} {element.degree()}"


def _same(ours: dict[str, list[float]], theirs: dict[str, list[float]], tolerance: float) -> bool:
    """Compare place by place. In a model that is written another way, only as a whole."""
    if ours.keys() == theirs.keys():
        pairs = [(ours[place], theirs[place]) for place in ours]
    else:
        pairs = [(_all_of(ours), _all_of(theirs))]
    return all(_covers(a, b, tolerance) and _covers(b, a, tolerance) for a, b in pairs)


def _all_of(places: dict[str, list[float]]) -> list[float]:
    return list({number for numbers in places.values() for number in numbers})


def _covers(known: list[float], wanted: list[float], tolerance: float) -> bool:
    return all(np.isclose(known, number, tolerance, 0.0, equal_nan=True).any() for number in wanted)
