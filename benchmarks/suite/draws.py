"""The random parts of a problem: meshes, fields, data, units, bounds and regularisation.

Every random number ends up in a `Constant` or a `Function`, so all seeds share their kernels.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping

LU = {"ksp_type": "preonly", "pc_type": "lu"}
NEWTON = LU | {"snes_rtol": 1e-11, "snes_atol": 1e-13}
# The penalty on the true control, over the misfit at the start: none, weak and strong.
STRENGTHS = (None, (1e-4, 1e-3), (1e-2, 1e-1))


@dataclass
class Problem:
    """Minimise ``rf``, with a pair of bounds for each control and each of ``limits`` at most 1."""

    rf: ReducedFunctional
    bounds: list | None = None
    limits: list = field(default_factory=list)
    is_shape: bool = False


@dataclass
class Unknown:
    """A field or a number in the model's own units, and the range that bounds may hold it to."""

    truth: Function | float
    start: Function | float
    bounds: tuple[float, float]


class Draw:
    """Any six seeds in a row give each strength of regularisation, with and without bounds."""

    def __init__(self, family, seed):
        self.random = np.random.default_rng([zlib.crc32(family.encode()), seed])
        self.strength = STRENGTHS[seed % 3]
        self.is_bounded = seed % 2 == 1

    def between(self, low, high):
        """Return a number whose logarithm is uniform."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def constant(self, low, high):
        return Constant(self.between(low, high))

    def line(self, is_graded=False):
        mesh = UnitIntervalMesh(int(self.random.integers(40, 80)))
        return self._graded(mesh, self.between(30, 300)) if is_graded else mesh

    def square(self, is_graded=False):
        mesh = UnitSquareMesh(*map(int, self.random.integers(9, 13, 2)))
        return self._graded(mesh, self.between(10, 30)) if is_graded else mesh

    def _graded(self, mesh, ratio):
        """Let the cells' widths grow by this ratio along each axis."""
        places = mesh.coordinates.dat.data
        places[:] = (ratio**places - 1) / (ratio - 1)
        return mesh

    def field(self, space, mean=0.0, size=1.0):
        """Return a few waves and a bump, which stray from the mean by at most ``size``."""
        places, random = nodes(space), self.random
        dimension = places.shape[1]
        distances = np.linalg.norm(places - random.uniform(0.2, 0.8, dimension), axis=1)
        values = random.normal() * np.exp(-((distances / self.between(0.08, 0.25)) ** 2))
        for order in range(1, 5):
            phases = places @ random.normal(0, 2.5 * order, dimension) + random.uniform(0, 7)
            values += random.normal() / order * np.cos(phases)
        return Function(space, val=mean + size * values / np.abs(values).max())

    def unknown(self, space, mean=0.0, size=1.0):
        """The start is flat or a wrong guess. The bounds cut off the truth's peaks."""
        truth = self.field(space, mean, size)
        start = self.field(space, mean, size * self.random.choice([0, 0, 0.3]))
        below, above = size * self.random.uniform(0.5, 1.1, 2)
        return Unknown(truth, start, (mean - below, mean + above))

    def number(self, low, high):
        return Unknown(self.between(low, high), self.between(low, high), (low / 2, 2 * high))

    def sensors(self, space):
        """Return the weight of the data: everywhere, in a window, or around a few nodes."""
        places, kind = nodes(space), self.random.integers(3)
        if kind == 0:
            return Function(space).assign(1)
        if kind == 1:
            is_seen = np.abs(places[:, 0] - self.random.uniform(0.3, 0.7)) < 0.3
            return Function(space, val=1.0 * is_seen)
        spots = self.random.uniform(0.05, 0.95, (self.random.integers(8, 25), places.shape[1]))
        weight = Function(space)
        weight.dat.data[np.linalg.norm(places - spots[:, None], axis=2).argmin(axis=1)] = 1
        return weight

    def tracking(self, states, *unknowns, is_target=False, needs_bounds=False, is_series=False):
        """Return the problem of fitting the states that ``states(*unknowns)`` yields.

        The data come from the truth, with noise. A target has a smooth error instead, which no
        control may be able to produce. Each control gets a unit between 0.1 and 10, and j one
        between 1e-3 and 1e3. The members of a time series share their unit.
        """
        units = [self.between(0.1, 10) for _ in unknowns]
        if is_series:
            units = units[:1] * len(units)
        truths = [
            _times(unknown.truth, unit) for unknown, unit in zip(unknowns, units, strict=True)
        ]
        starts = [
            _times(unknown.start, unit) for unknown, unit in zip(unknowns, units, strict=True)
        ]
        data = [state.copy(deepcopy=True) for state in states(*_physical(truths, units))]
        self._spoil(data, is_target)
        weight = self.sensors(data[0].function_space())
        weight.dat.data[:] *= self.between(1e-3, 1e3)
        squares = self._penalty(unknowns)
        at_truth = float(squares(_physical(truths, units)))
        with taping():
            controls = [Control(start) for start in starts]
            values = _physical(starts, units)
            j = sum(
                assemble(weight * (state - datum) ** 2 * dx)
                for state, datum in zip(states(*values), data, strict=True)
            )
            if self.strength:
                j += self.between(*self.strength) * float(j) / at_truth * squares(values)
            rf = ReducedFunctional(j, controls)
        bounds = [
            tuple(unit * b for b in unknown.bounds)
            for unknown, unit in zip(unknowns, units, strict=True)
        ]
        return Problem(rf, bounds if self.is_bounded or needs_bounds else None)

    def _spoil(self, data, is_target):
        spread = np.std([datum.dat.data_ro for datum in data])
        noise = spread * self.between(1e-3, 3e-2)
        for datum in data:
            if is_target:
                datum.dat.data[:] += self.field(datum.function_space(), 0, spread / 2).dat.data_ro
            else:
                datum.dat.data[:] += self.random.normal(0, noise, len(datum.dat.data_ro))

    def _penalty(self, unknowns):
        """Return the squared distance from the middle of the range, in L² or in H¹."""
        smoothing = Constant(self.random.choice([0, self.between(0.01, 1)]))

        def square(unknown, value):
            low, high = unknown.bounds
            if not isinstance(unknown.start, Function):
                return ((value.number - (low + high) / 2) / (high - low)) ** 2
            distance = (value - Constant((low + high) / 2)) / Constant(high - low)
            return assemble((distance**2 + smoothing * inner(grad(distance), grad(distance))) * dx)

        return lambda values: sum(map(square, unknowns, values))


class Number:
    """A taped number, which can enter a form on any mesh."""

    def __init__(self, number):
        self.number = number

    def on(self, mesh):
        return Function(FunctionSpace(mesh, "R", 0)).assign(self.number)


def nodes(space):
    vectors = VectorFunctionSpace(space.mesh(), space.ufl_element())
    places = Function(vectors).interpolate(SpatialCoordinate(space.mesh()))
    return places.dat.data_ro.reshape(space.dim(), -1)


def stepper(residual, u, bcs=None, is_linear=True):
    """Return the function that solves ``residual == 0`` for u."""
    if not is_linear:
        problem = NonlinearVariationalProblem(residual, u, bcs)
        return NonlinearVariationalSolver(problem, solver_parameters=NEWTON).solve
    form = replace(residual, {u: TrialFunction(u.function_space())})
    problem = LinearVariationalProblem(lhs(form), rhs(form), u, bcs)
    return LinearVariationalSolver(problem, solver_parameters=LU).solve


def _times(value, unit):
    if isinstance(value, Function):
        return Function(value.function_space(), val=unit * value.dat.data_ro)
    return AdjFloat(unit * value)


def _physical(controls, units):
    return [
        control / Constant(unit) if isinstance(control, Function) else Number(control / unit)
        for control, unit in zip(controls, units, strict=True)
    ]
