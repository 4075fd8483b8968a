"""The problems of `random_fields` with `Pointwise`, `L1`, `Maximum` and `Symmetric`, some concave.

With one more unknown for each |m| and one for the maximum, each is a quadratic programme in the
clean values. Clarabel solves the convex ones. In the others, dense algebra tests the first- and
second-order conditions at the result.
"""

import itertools
from dataclasses import dataclass
from dataclasses import replace as changed

import numpy as np
import problems
import random_fields as fields
from firedrake import *
from firedrake.adjoint import *
from random_fields import ACCURACY, Reference, Trial, clean_values, grid, make, wave
from scipy.linalg import block_diag, null_space
from scipy.optimize import nnls

import firedrake_vmpt as vmpt


@dataclass(frozen=True)
class Limited:
    """unit·(q - shift) between limits, where q comes from a control's first clean component z.

    ``kind`` is "nodes" for q = z, "cells" for its cell means, "squares" for their squares, and
    "number" for ∫ z. The limits are those on q.
    """

    variable: int
    kind: str
    unit: float
    shift: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Case:
    """``misfits`` holds (pattern, target, scale) for j + maxₖ (∫ patternₖ·z - targetₖ)²."""

    base: fields.Case
    limited: list[Limited]
    is_list: bool
    prices: dict[int, float]
    misfits: list[tuple[np.ndarray, float, float]]
    mirrored: list[int]
    is_convex: bool

    def __str__(self):
        words = [str(self.base)]
        words += [f"Pointwise({', '.join(map(str, vars(q).values()))})" for q in self.limited]
        words += ["in a list"] * self.is_list + [f"L1({index})" for index in self.prices]
        words += [f"Maximum({len(self.misfits)})"] * bool(self.misfits)
        words += [f"Symmetric({index})" for index in self.mirrored]
        return " ".join(words + ["concave"] * (not self.is_convex))


def draw_limited(rng, index, variable):
    kinds = ["number"] + ["cells", "squares"] * variable.is_field
    kinds += ["nodes"] * (variable.kind in ("CG1", "DG0"))
    kind = str(rng.choice(kinds))
    # The constant that any mean asks for lies between these limits.
    upper = rng.uniform(0.2, 0.5)
    lower = rng.choice([-rng.uniform(0.2, 0.5), -1e20, -np.inf])
    if kind == "squares":
        upper = upper**2
        lower = min(lower, -1.0)
    elif lower > -1 and rng.random() < 0.5:
        upper = rng.choice([1e20, np.inf])
    near = upper if upper < 1 else lower
    shift = rng.choice([0.0, near, -10.0])
    return Limited(index, kind, 10 ** rng.uniform(-6, 9), float(shift), float(lower), float(upper))


def concave(rng, variable):
    """Turn a control's share of j over, within bounds. It starts at its top, maybe on a bound."""
    lower = rng.choice([-0.6, -0.6, 0.0]) if variable.components[0].mean is None else -0.6
    components = [
        changed(
            c,
            weight=-c.weight,
            target=0 * c.target,
            lower=np.full_like(c.lower, lower),
            upper=np.full_like(c.upper, 0.7),
            mean=None if c.mean is None else 0.0,
        )
        for c in variable.components
    ]
    if variable.kind == "simplex":
        pairs = zip(variable.components, components, strict=True)
        components = [
            changed(new, lower=c.lower, upper=c.upper, target=0 * c.target + 1 / 3, mean=None)
            for c, new in pairs
        ]
    return changed(variable, components=components, start="offset")


def draw(seed):
    rng = np.random.default_rng([seed, 1])
    base = fields.draw(seed)
    variables = base.variables[:2]
    is_convex = rng.random() < 0.7
    if not is_convex:
        index = rng.integers(len(variables))
        variables[index] = concave(rng, variables[index])
    wanted = rng.random(4) < 0.4
    plain = [index for index, variable in enumerate(variables) if variable.kind != "simplex"]
    limited = [draw_limited(rng, i, variables[i]) for i in plain for _ in range(rng.integers(1, 3))]
    prices = {i: abs(variables[i].components[0].weight.mean()) * rng.uniform(0.1, 1) for i in plain}
    misfits = [
        (1 + wave(rng, "DG"), rng.uniform(-1, 1), rng.choice([1, -1]) * 10 ** rng.uniform(-3, 3))
        for _ in range(rng.integers(2, 5))
    ]
    return Case(
        changed(base, variables=variables),
        limited if wanted[0] else [],
        is_list=bool(wanted[0] and limited and rng.random() < 0.5),
        prices={i: price for i, price in prices.items() if wanted[1]},
        misfits=misfits if wanted[2] else [],
        mirrored=[i for i, variable in enumerate(variables) if wanted[3] and variable.is_field],
        is_convex=bool(is_convex),
    )


class Programme(Reference):
    """The clean problem in y = (z, the |m|, the root of the maximum)."""

    def __init__(self, case):
        self.terms = case
        super().__init__(case.base)

    def minimise(self):
        case = self.terms
        size = len(self.linear)
        picks = iter(np.split(np.eye(size), self.ends))
        picks = [[next(picks) for _ in variable.components] for variable in case.base.variables]
        integral = grid().mass.sum(axis=0)
        for limited in case.limited:
            self._add_limits(limited, picks[limited.variable][0])
        for index in case.mirrored:
            for component, pick in zip(self._components(index), picks[index], strict=True):
                nodes = grid().nodes[component.element]
                images = abs(nodes[:, None] - nodes[:, ::-1]).sum(axis=2).argmin(axis=1)
                pairs = [(node, image) for node, image in enumerate(images) if node < image]
                self.equalities += [(pick[node] - pick[image], 0.0) for node, image in pairs]
        # Each piece says that one more unknown is at least |row·z + constant|.
        self.pieces = []
        costs = []
        for index, price in case.prices.items():
            for component, pick in zip(self._components(index), picks[index], strict=True):
                volumes = integral @ grid().to_corners[component.element]
                for row, volume in zip(pick, volumes, strict=True):
                    # A kink that no z gets near is left out, since its offset would cost digits.
                    if abs(component.offset) > 10:
                        cost = price * volume
                        self.linear = self.linear + cost * np.sign(component.offset) * row
                        continue
                    self.pieces.append((len(costs), row, component.offset))
                    costs.append(price * volume)
        corners = grid().to_corners[self._components(0)[0].element] @ picks[0][0]
        for pattern, target, _ in case.misfits:
            self.pieces.append((len(costs), np.repeat(pattern, 3) * integral @ corners, -target))
        extra = np.eye(len(costs) + 1)
        lift = lambda rows: [(np.append(row, 0 * extra[0]), limit) for row, limit in rows]
        self.lifted = lifted = Reference.__new__(Reference)
        lifted.case = case
        lifted.hessian = block_diag(self.hessian, 2 * np.outer(extra[-1], extra[-1]))
        lifted.linear = np.concatenate([self.linear, costs, [0.0]])
        lifted.equalities = lift(self.equalities)
        lifted.inequalities = lift(self.inequalities) + [
            (np.append(sign * row, -extra[unknown]), -sign * constant)
            for unknown, row, constant in self.pieces
            for sign in (1, -1)
        ]
        return lifted.minimise()[:size] if case.is_convex else np.zeros(size)

    def _components(self, index):
        return self.terms.base.variables[index].components

    def _add_limits(self, limited, pick):
        corners = grid().to_corners[self._components(limited.variable)[0].element] @ pick
        rows = corners.reshape(-1, 3, pick.shape[1]).mean(axis=1)
        rows = {"nodes": pick, "number": [grid().mass.sum(axis=0) @ corners]}.get(
            limited.kind, rows
        )
        limits = (limited.upper, -limited.lower)
        if limited.kind == "squares":
            limits = (np.sqrt(limited.upper),) * 2
        for sign, limit in zip((1, -1), limits, strict=True):
            self.inequalities += [(sign * row, limit) for row in rows if limit < 1]

    def local_error(self, z):
        """Return the distance to a KKT point, or infinity if j falls along the constraints."""
        lifted = self.lifted
        y = np.append(z, np.zeros(len(lifted.linear) - len(z)))
        for unknown, row, constant in self.pieces:
            y[len(z) + unknown] = max(y[len(z) + unknown], abs(row @ z + constant))
        none = np.zeros((0, len(y)))
        equal = np.vstack([none, *(row for row, _ in lifted.equalities)])
        gaps = np.array([limit - row @ y for row, limit in lifted.inequalities])
        active = np.vstack([none, *(row for row, _ in lifted.inequalities)])[gaps <= ACCURACY]
        violation = max([0, *-gaps, *(abs(row @ y - limit) for row, limit in lifted.equalities)])
        # Each unknown is scaled by the curvature of its own share of j.
        curvatures = np.append(abs(self.hessian).sum(axis=1), 2 + 0 * y[len(z) :])
        for unknown, row, _ in self.pieces:
            if len(z) + unknown < len(y) - 1:
                curvatures[len(z) + unknown] = row @ curvatures[: len(z)]
        scales = curvatures**-0.5
        gradient = scales * (lifted.hessian @ y + lifted.linear)
        normals = np.vstack([active, equal, -equal, 0 * y]) * scales
        multipliers = nnls(normals.T, -gradient, maxiter=100 * len(normals))[0]
        distance = np.sqrt(np.mean((scales * (gradient + multipliers @ normals)) ** 2))
        hessian = scales[:, None] * lifted.hessian * scales
        # A single constraint without a multiplier allows one sign of any direction.
        for released in [None, *np.flatnonzero(multipliers[: len(active)] < 1e-9)]:
            held = [row for number, row in enumerate(normals) if number != released]
            basis = null_space(np.array(held))
            values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
            if len(values) and values[0] < -ACCURACY:
                if released is None or abs(gradient @ basis @ vectors[:, 0]) < 1e-9:
                    return np.inf
        return max(distance, violation)


def quantity(limited, control, z):
    """Tape a limited quantity. That of the kind "nodes" is sparse and affine on the tape."""
    if limited.kind == "number":
        mean = z if isinstance(z, float) else assemble(z * dx)
        return limited.unit * (mean - limited.shift)
    if limited.kind == "nodes":
        return Function(control.function_space()).assign(limited.unit * (z - limited.shift))
    power = z * z if limited.kind == "squares" else z
    physical = Constant(limited.unit) * (power - Constant(limited.shift))
    return Function(grid().spaces["DG0"]).interpolate(physical)


def record(case, programme):
    """Return the functional, and the keywords of its run."""
    base = case.base
    keywords = fields.limits_of(base)
    patterns = [make("DG0", [pattern]) for pattern, *_ in case.misfits]
    found = {}

    def tape_terms(j, controls, firsts):
        found["quantities"] = [
            quantity(q, controls[q.variable].control, firsts[q.variable]) for q in case.limited
        ]
        if not case.misfits:
            return ReducedFunctional(base.scale * j, controls)
        items = []
        for pattern, (values, target, scale) in zip(patterns, case.misfits, strict=True):
            z = firsts[0]
            total = float(np.repeat(values, 3) @ grid().mass.sum(axis=0))
            moment = total * z if isinstance(z, float) else assemble(pattern * z * dx)
            item = float(base.scale / scale) * (j + (moment - float(target)) ** 2)
            items.append(ReducedFunctional(item, controls, scale=float(scale)))
        return vmpt.Maximum(items)

    rf = fields.record(base, programme, tape_terms)
    lower = [q.unit * (q.lower - q.shift) for q in case.limited]
    upper = [q.unit * (q.upper - q.shift) for q in case.limited]
    if case.is_list:
        keywords["constraints"].append(vmpt.Pointwise(found["quantities"], lower, upper))
    else:
        keywords["constraints"] += map(vmpt.Pointwise, found["quantities"], lower, upper)
    for index in case.mirrored:
        mirror = vmpt.Symmetric(lambda x: as_vector([x[1], x[0]]), control=index)
        keywords["constraints"].append(mirror)
    keywords["nonsmooth"] = []
    for index, price in case.prices.items():
        weights = [base.scale * price / c.unit for c in base.variables[index].components]
        weight = weights if len(weights) > 1 else weights[0]
        keywords["nonsmooth"].append(vmpt.L1(weight, control=index))
    return rf, keywords


def trial(seed, **options):
    case = draw(seed)
    programme = Programme(case)
    rf, keywords = record(case, programme)
    try:
        result = problems.run(rf, {"error_on_nonconvergence": False, **options}, **keywords)
    except Exception as error:
        return Trial(case, "crash", " ".join(repr(error).split())[:200])
    controls = result.control if isinstance(result.control, list) else [result.control]
    z = np.concatenate(list(itertools.chain(*map(clean_values, case.base.variables, controls))))
    error = programme.errors(z)[1] if case.is_convex else programme.local_error(z)
    outcome = "solved" if error <= ACCURACY else "false_success"
    details = f"{result.reason.name} after {result.iterations} iterations, error {error:.1e}"
    return Trial(case, outcome if result.converged else "not_converged", details, result)
