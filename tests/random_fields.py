"""Seeded convex problems with several controls in awkward units, checked against Clarabel.

Each scalar component m of a control has a clean value z = m/unit - offset, which varies by about
1. In those values j is a quadratic, whose matrix is assembled here without Firedrake.
"""

import functools
import itertools
from dataclasses import dataclass
from dataclasses import replace as changed  # UFL has a replace too.
from types import SimpleNamespace

import clarabel
import numpy as np
import problems
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import AdjFloat
from scipy import sparse
from scipy.linalg import block_diag

import firedrake_vmpt as vmpt

# The element of each component. The first five kinds are fields.
KINDS = {
    "CG1": ["CG"],
    "DG0": ["DG"],
    "vector": ["CG", "CG"],
    "simplex": ["CG", "CG", "CG"],
    "mixed": ["CG", "DG"],
    "Real": ["R"],
    "AdjFloat": ["R"],
}
STARTS = ("zero", "offset", "random", "far", "optimum")
ACCURACY = 1e-3


@functools.cache
def grid():
    """The mesh and its spaces, and a numbering of it that is the same on any number of ranks."""
    mesh = UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] **= 1.5
    linear, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    spaces = {"CG1": linear, "DG0": cells, "mixed": linear * cells}
    spaces["Real"] = FunctionSpace(mesh, "R", 0)
    for kind in ("vector", "simplex"):
        spaces[kind] = VectorFunctionSpace(mesh, "CG", 1, dim=len(KINDS[kind]))

    own = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    corners = np.concatenate(mesh.comm.allgather(own))
    points, triangles = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    triangles = np.unique(np.sort(triangles.reshape(-1, 3)), axis=0)
    nearest = lambda these, among: abs(these[:, None] - among).sum(axis=2).argmin(axis=1)
    centres = np.empty((len(own), 2))
    centres[cells.cell_node_map().values[:, 0]] = own.mean(axis=1)
    owned = {
        "CG": nearest(mesh.coordinates.dat.data_ro, points),
        "DG": nearest(centres, points[triangles].mean(axis=1)),
        "R": np.zeros(1, dtype=int),
    }
    # These take a component's degrees of freedom to its values at the corners of every cell.
    to_corners = {
        "CG": np.eye(len(points))[triangles.ravel()],
        "DG": np.repeat(np.eye(len(triangles)), 3, axis=0),
        "R": np.ones((triangles.size, 1)),
    }
    frames = np.concatenate([points[triangles], np.ones((len(triangles), 3, 1))], axis=2)
    areas, slopes = abs(np.linalg.det(frames)) / 2, np.linalg.inv(frames)[:, :2]
    return SimpleNamespace(
        mesh=mesh,
        spaces=spaces,
        owned=owned,
        to_corners=to_corners,
        nodes={"CG": points, "DG": points[triangles].mean(axis=1), "R": np.full((1, 2), 0.5)},
        mass=block_diag(*(area * (1 + np.eye(3)) / 12 for area in areas)),
        stiffness=block_diag(*(a * s.T @ s for a, s in zip(areas, slopes, strict=True))),
    )


@dataclass(frozen=True)
class Component:
    """It adds ∫ weight·(z - target)² + smoothing·|∇z|² to j. Its limits are clean values."""

    element: str
    unit: float
    offset: float
    weight: np.ndarray
    smoothing: float
    target: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mean: float | None
    scatter: np.ndarray

    def physical(self, z):
        return self.unit * (self.offset + z)


@dataclass(frozen=True)
class Variable:
    """A control. ``coupling`` weighs its distance from the control before it."""

    kind: str
    components: list[Component]
    start: str
    mean_kind: str
    mean_weight: np.ndarray | None
    coupling: float
    inner_coupling: float

    @property
    def is_field(self):
        return self.components[0].element != "R"

    def __str__(self):
        parts = self.components if self.kind == "mixed" else self.components[:1]
        words = [f"{part.unit:.0e}·({part.offset:.0e} + z)" for part in parts]
        words.append(f"from {self.start}")
        flags = {
            "bounds": any(np.isfinite([c.lower, c.upper]).any() for c in self.components),
            f"mean {self.mean_kind}": any(c.mean is not None for c in self.components),
            "gradient": any(c.smoothing for c in self.components),
            "coupled": self.coupling or self.inner_coupling,
        }
        return f"{self.kind}({', '.join(words + [word for word, on in flags.items() if on])})"


@dataclass(frozen=True)
class Case:
    variables: list[Variable]
    scale: float
    shift: float

    def __str__(self):
        return " ".join([*map(str, self.variables), f"{self.scale:.0e}·(j + {self.shift:.0e})"])

    @property
    def components(self):
        return [component for variable in self.variables for component in variable.components]

    def in_clean_units(self):
        """The same problem and start, with its offsets and its shift, but all units at 1."""
        clean = lambda v: changed(v, components=[changed(c, unit=1.0) for c in v.components])
        return changed(self, variables=list(map(clean, self.variables)), scale=1.0)


def wave(rng, element):
    """A smooth pattern between -1 and 1."""
    return np.sin(grid().nodes[element] @ rng.uniform(-7, 7, 2) + rng.uniform(0, 2 * np.pi))


def draw_component(rng, kind, element, unit, offset, importance, mean):
    chance, size = lambda share: rng.random() < share, len(grid().nodes[element])
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    ripple = 0.2 * wave(rng, element) * (kind in ("CG1", "DG0") and chance(0.3))
    # Every mean that is drawn lies between these bounds.
    if kind != "simplex" and chance(0.6):
        sides = rng.choice(["lower", "upper", "both", "both"])
        lower = lower if sides == "upper" else rng.uniform(-0.8, -0.4) + ripple
        upper = upper if sides == "lower" else rng.uniform(0.4, 0.8) + ripple
    return Component(
        element,
        unit,
        offset,
        weight=importance * 10 ** (rng.choice([0, 0.5, 1]) * wave(rng, "DG")),
        smoothing=importance * 10 ** rng.uniform(-3, -1) * (element == "CG" and chance(0.4)),
        target=wave(rng, element) + 0.2 * rng.normal(size=size),
        lower=lower,
        upper=upper,
        mean=mean,
        scatter=rng.uniform(-1, 1, size),
    )


def draw_variable(rng, kind, is_first):
    chance, elements = lambda share: rng.random() < share, KINDS[kind]
    importance, has_mean = 10 ** rng.uniform(-2, 0), elements != ["R"] and chance(0.4)
    shares, components = rng.dirichlet([3] * len(elements)), []
    for element, share in zip(elements, shares, strict=True):
        if kind == "simplex":
            unit, offset = 1.0, 0.0
        elif kind == "mixed" or not components:
            unit = 10 ** rng.uniform(-9, 12)
            offset = rng.choice([-1, 1, 1, 1]) * 10 ** rng.uniform(0, 5) if chance(0.5) else 0.0
        mean = share if kind == "simplex" else rng.uniform(-0.15, 0.15)
        mean = mean if has_mean and (not components or chance(0.6)) else None
        components.append(draw_component(rng, kind, element, unit, offset, importance, mean))
    return Variable(
        kind,
        components,
        start=str(rng.choice(STARTS, p=[0.25, 0.3, 0.25, 0.1, 0.1])),
        mean_kind=str(rng.choice(["value", "at_most", "at_least"])),
        mean_weight=1.2 + wave(rng, "DG") if chance(0.3) else None,
        coupling=importance * 10 ** rng.uniform(-1, 1) * (not is_first and chance(0.5)),
        inner_coupling=importance * 10 ** rng.uniform(-1, 1) * (len(elements) > 1 and chance(0.5)),
    )


def draw(seed):
    rng = np.random.default_rng(seed)
    # In the order of KINDS, fewer pairs of neighbours need kernels.
    numbers = np.sort(rng.integers(len(KINDS), size=rng.choice([1, 2, 2, 3, 4])))
    variables = [draw_variable(rng, list(KINDS)[n], i == 0) for i, n in enumerate(numbers)]
    scale = 10 ** rng.uniform(-12, 12) if rng.random() < 0.7 else 1.0
    shift = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 4) if rng.random() < 0.4 else 0.0
    return Case(variables, float(scale), float(shift))


class Reference:
    """The clean j as zᵀHz/2 + bᵀz + c, and Clarabel's minimiser of it."""

    def __init__(self, case):
        self.case, mass = case, grid().mass
        self.ends = np.cumsum([len(c.target) for c in case.components])[:-1]
        size = sum(len(c.target) for c in case.components)
        picks = iter(np.split(np.eye(size), self.ends))
        self.hessian, self.linear, self.constant = np.zeros((size, size)), np.zeros(size), 0.0
        self.equalities, self.inequalities = [], []
        integral, before = mass.sum(axis=0), None
        for variable in case.variables:
            own = [next(picks) for _ in variable.components]
            corners = [
                self.add_component(variable, component, pick)
                for component, pick in zip(variable.components, own, strict=True)
            ]
            self.add_square(corners[0] - corners[-1], variable.inner_coupling * mass)
            if variable.coupling and variable.is_field:
                self.add_square(corners[0] - before, variable.coupling * mass)
            elif variable.coupling:
                gap = integral @ (corners[0] - before)
                self.add_square(gap[None], np.array([[variable.coupling]]))
            if variable.kind == "simplex":
                self.equalities += [(row, 1.0) for row in sum(own)]
                self.inequalities += [(-row, 0.0) for row in np.vstack(own)]
            before = corners[-1]
        self.optimum = self.minimise()

    def add_square(self, rows, matrix):
        self.hessian += 2 * rows.T @ matrix @ rows

    def add_component(self, variable, component, pick):
        mass, spread = grid().mass, grid().to_corners[component.element]
        corners, target = spread @ pick, spread @ component.target
        weighted = np.repeat(component.weight, 3)[:, None] * mass
        self.add_square(corners, weighted + component.smoothing * grid().stiffness)
        self.linear -= 2 * corners.T @ weighted @ target
        self.constant += target @ weighted @ target
        for sign, bounds in ((-1, component.lower), (1, component.upper)):
            pairs = zip(sign * pick, sign * bounds, strict=True)
            self.inequalities += [pair for pair in pairs if np.isfinite(pair[1])]
        if component.mean is not None:
            density = 1 if variable.mean_weight is None else np.repeat(variable.mean_weight, 3)
            shares = density * mass.sum(axis=0)
            sign = -1 if variable.mean_kind == "at_least" else 1
            rows = self.equalities if variable.mean_kind == "value" else self.inequalities
            rows.append((sign * shares @ corners / shares.sum(), sign * component.mean))
        return corners

    def minimise(self):
        rows, limits = zip(*self.equalities, *self.inequalities, (0 * self.linear, 1), strict=True)
        equal = len(self.equalities)
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(rows) - equal)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        # A small weight on a small cell would otherwise drown in Clarabel's regularisation.
        diagonal = self.hessian.diagonal()
        gain = 1 / diagonal[diagonal > 0].min()
        quadratic = sparse.csc_matrix(np.triu(gain * self.hessian)), gain * self.linear
        limits = sparse.csc_matrix(np.array(rows)), np.array(limits, dtype=float), cones
        for tolerance in (1e-12, 1e-11, 1e-10, 1e-9):
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            solution = clarabel.DefaultSolver(*quadratic, *limits, settings).solve()
            if solution.status == clarabel.SolverStatus.Solved:
                return np.array(solution.x)
        raise RuntimeError(f"Clarabel ends with {solution.status} on {self.case}")

    def value(self, z):
        return z @ self.hessian @ z / 2 + self.linear @ z + self.constant

    def errors(self, z):
        """Return the largest L² error of a component, and the largest that j can resolve."""
        components, miss = self.case.components, z - self.optimum
        offsets = np.concatenate([np.full(len(c.target), abs(c.offset)) for c in components])
        slope = self.hessian @ self.optimum + self.linear
        # j is rounded itself, and so is each value that it is computed from.
        noise = np.finfo(float).eps * (abs(self.case.shift) + self.constant + abs(slope) @ offsets)
        errors, visible = [], [0.0]
        for component, own in zip(components, np.split(np.arange(len(z)), self.ends), strict=True):
            corners = grid().to_corners[component.element] @ miss[own]
            errors.append(np.sqrt(corners @ grid().mass @ corners))
            alone = miss[own] @ self.hessian[np.ix_(own, own)] @ miss[own]
            if not min(alone, miss @ self.hessian @ miss) / 2 <= 30 * noise:
                visible.append(errors[-1])
        return np.max(errors), np.max(visible)


def columns(function):
    """Writable views of this rank's values, one for each component."""
    arrays = [part.dat.data for part in function.subfunctions]
    return [column for array in arrays for column in array.reshape(len(array), -1).T]


def make(kind, arrays):
    """A control of this kind, from the values of its components at all nodes."""
    if kind == "AdjFloat":
        return AdjFloat(arrays[0][0])
    function = Function(grid().spaces[kind])
    for column, element, array in zip(columns(function), KINDS[kind], arrays, strict=True):
        column[:] = array[grid().owned[element]]
    return function


def clean_values(variable, control):
    local = [np.array([float(control)])] if not variable.is_field else columns(control)
    for component, column in zip(variable.components, local, strict=True):
        values = np.empty(len(component.target))
        for nodes, part in grid().mesh.comm.allgather((grid().owned[component.element], column)):
            values[nodes] = part
        yield values / component.unit - component.offset


def start_of(variable, optima):
    def clean(component, optimum):
        return {
            "zero": 0 * optimum - component.offset,
            "offset": 0 * optimum + (variable.kind == "simplex") / 3,
            "random": component.scatter,
            "far": 300 + 100 * component.scatter,
            "optimum": optimum,
        }[variable.start]

    return make(variable.kind, [c.physical(clean(c, next(optima))) for c in variable.components])


def own_terms(variable, control, data):
    """Return the control's share of j, and its clean components."""
    if variable.kind == "AdjFloat":
        (component,) = variable.components
        z = control / float(component.unit) - float(component.offset)
        weight = np.repeat(component.weight, 3) @ grid().mass.sum(axis=0)
        return float(weight) * (z - float(component.target[0])) ** 2, [z]
    scalars = lambda f: [f[i] for i in range(f.ufl_shape[0])] if f.ufl_shape else [f]
    targets, weights = data
    density, cleans = 0, []
    parts = zip(variable.components, scalars(control), scalars(targets), weights, strict=True)
    for component, m, target, weight in parts:
        z = m / Constant(component.unit) - Constant(component.offset)
        density += weight * (z - target) ** 2
        if component.element == "CG":
            density += Constant(component.smoothing) * inner(grad(z), grad(z))
        cleans.append(z)
    if len(cleans) > 1:
        density += Constant(variable.inner_coupling) * (cleans[0] - cleans[-1]) ** 2
    return assemble(density * dx), cleans


def record(case, reference, finish=None):
    """Tape j. ``finish`` may make the functional, from j, the controls and their clean values."""
    optima = iter(np.split(reference.optimum, reference.ends))
    data = [
        (
            make(v.kind, [c.target for c in v.components]),
            [make("DG0", [c.weight]) for c in v.components],
        )
        for v in case.variables
    ]
    starts = [start_of(variable, optima) for variable in case.variables]
    integral = lambda z: z if isinstance(z, float) else assemble(z * dx)
    with problems.taping():
        controls, j, before = [Control(start) for start in starts], case.shift, None
        firsts = []
        for variable, start, own_data in zip(case.variables, starts, data, strict=True):
            share, cleans = own_terms(variable, start, own_data)
            j = j + share
            if variable.coupling and variable.is_field:
                j = j + float(variable.coupling) * assemble((cleans[0] - before) ** 2 * dx)
            elif variable.coupling:
                j = j + float(variable.coupling) * (integral(cleans[0]) - integral(before)) ** 2
            before = cleans[-1]
            firsts.append(cleans[0])
        if finish:
            return finish(j, controls, firsts)
        return ReducedFunctional(case.scale * j, controls)


def bound_of(variable, side):
    arrays = [c.physical(getattr(c, side)) for c in variable.components]
    if any(array.min() < array.max() for array in arrays):
        return make(variable.kind, arrays)
    numbers = [float(array[0]) if np.isfinite(array[0]) else None for array in arrays]
    return numbers if len(numbers) > 1 else numbers[0]


def limits_of(case):
    constraints = []
    for index, variable in enumerate(case.variables):
        if variable.kind == "simplex":
            constraints.append(vmpt.Simplex(control=index))
        if variable.components[0].mean is not None:
            means = [None if c.mean is None else c.physical(c.mean) for c in variable.components]
            keywords = {variable.mean_kind: means if len(means) > 1 else means[0]}
            if variable.mean_weight is not None:
                keywords["weight"] = make("DG0", [variable.mean_weight])
            constraints.append(vmpt.Mean(**keywords, control=index))
    bounds = [[bound_of(v, side) for v in case.variables] for side in ("lower", "upper")]
    return {"bounds": bounds, "constraints": constraints}


@dataclass
class Trial:
    """``outcome`` is "solved", "false_success", "not_converged" or "crash"."""

    case: Case
    outcome: str
    details: str
    result: vmpt.Result | None = None

    @property
    def faulty(self):
        return self.outcome != "solved"

    def __str__(self):
        return f"{self.outcome}: {self.case} | {self.details}"


def check(case, **options):
    reference = Reference(case)
    rf, limits = record(case, reference), limits_of(case)
    try:
        result = problems.run(rf, {"error_on_nonconvergence": False, **options}, **limits)
    except Exception as error:
        return Trial(case, "crash", " ".join(repr(error).split())[:200])
    controls = result.control if isinstance(result.control, list) else [result.control]
    parts = itertools.chain(*map(clean_values, case.variables, controls))
    error, visible = reference.errors(np.concatenate(list(parts)))
    outcome = "solved" if visible <= ACCURACY else "false_success"
    details = f"{result.reason.name} after {result.iterations} iterations, error {error:.1e}"
    return Trial(case, outcome if result.converged else "not_converged", details, result)


def trial(seed, **options):
    return check(draw(seed), **options)


def in_both_units(seed, **options):
    """Return the trials of a seed in clean units and in its drawn units."""
    case = draw(seed)
    return check(case.in_clean_units(), **options), check(case, **options)
