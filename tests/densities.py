"""Filtered density problems, for the tests and the benchmarks."""

from types import SimpleNamespace

from firedrake import *
from firedrake.adjoint import *
from problems import taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp, stress


def design(mesh, share, radius, model, is_limit=False):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="rho").assign(share)
    with taping():
        rf = ReducedFunctional(model(helmholtz_filter(rho, radius)), Control(rho))
    volume = vmpt.Mean(at_most=share) if is_limit else vmpt.Mean(share)
    return SimpleNamespace(rf=rf, share=share, limits={"bounds": (0, 1), "constraints": volume})


def displacements(mesh):
    space = VectorFunctionSpace(mesh, "CG", 1)
    return space, Function(space), TrialFunction(space), TestFunction(space)


def long_beam(cells):
    """A 3 × 1 cantilever, with a weight on a small disc near its tip."""
    mesh = RectangleMesh(3 * cells, cells, 3, 1, quadrilateral=True)
    (x, y), (space, u, p, v) = SpatialCoordinate(mesh), displacements(mesh)
    weight = conditional(lt((x - 2.9) ** 2 + (y - 0.5) ** 2, 0.05**2), -1, 0)

    def compliance(density):
        solid = inner(stress(p, 1 / 2.6, 0.3 / 0.52), grad(v))
        a = simp(max_value(density, 0), void=1e-6) * solid * dx(degree=2)
        solve(a == weight * v[1] * dx(degree=2), u, DirichletBC(space, 0, 1))
        return assemble(weight * u[1] * dx(degree=2))

    return design(mesh, 0.5, 0.05, compliance)


def mbb_beam(cells):
    """The demo's beam, without the projection."""
    mesh = RectangleMesh(3 * cells, cells, 60, 20, quadrilateral=True)
    (x, _), (space, u, p, v) = SpatialCoordinate(mesh), displacements(mesh)
    load, support = conditional(lt(x, 1), -1, 0), conditional(gt(x, 59), 1e3, 0)

    def compliance(density):
        a = inner(plane_stress(p, simp(density)), grad(v)) * dx(degree=2)
        a += support * p[1] * v[1] * ds(3)
        solve(a == load * v[1] * ds(4), u, DirichletBC(space.sub(0), 0, 1))
        return assemble(load * u[1] * ds(4))

    return design(mesh, 0.5, 2.4, compliance)


def inverter(cells, spring=0.005):
    """Half of a mechanism whose right side moves left when its left side is pushed right."""
    mesh = RectangleMesh(2 * cells, cells, 2, 1, quadrilateral=True)
    (_, y), (space, u, p, v) = SpatialCoordinate(mesh), displacements(mesh)
    port, wall = conditional(lt(y, 0.1), 10, 0), conditional(gt(y, 0.9), 1e3, 0)

    def output(density):
        a = inner(plane_stress(p, 1e-6 + density**3), grad(v)) * dx(degree=2)
        a += (wall * inner(p, v) + port * p[0] * v[0]) * ds(1)
        a += Constant(spring) * port * p[0] * v[0] * ds(2)
        solve(a == port * v[0] * ds(1), u, DirichletBC(space.sub(1), 0, 3))
        return assemble(port * u[0] * ds(2))

    return design(mesh, 0.3, 0.12, output, is_limit=True)


def heat_sink(cells):
    """The mean temperature of a heated square, which is cooled on a fifth of one side."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    space, (_, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, p, v = Function(space), TrialFunction(space), TestFunction(space)

    def temperature(density):
        a = simp(density, void=1e-3) * inner(grad(p), grad(v)) * dx(degree=2)
        solve(a + conditional(lt(abs(y - 0.5), 0.1), 1e4, 0) * p * v * ds(1) == v * dx, u)
        return assemble(u * dx)

    return design(mesh, 0.4, 0.06, temperature)


class Sheet:
    """Minimise ∫ load/(ρ + 0.1) with ∫ (ρ + 0.1)² ≤ 0.3, on a strip of 12 cells.

    Between the bounds, the optimal ρ + 0.1 is a multiple of the cube root of the load.
    """

    def __init__(self, start, load=lambda x: 0.2 + 3 * x**2, extra=lambda rho: 0):
        mesh = UnitSquareMesh(12, 1, quadrilateral=True)
        space = FunctionSpace(mesh, "DG", 0)
        self.rho = Function(space).assign(start)
        self.load = Function(space).interpolate(load(SpatialCoordinate(mesh)[0]))
        with taping():
            control, thickness = Control(self.rho), self.rho + 0.1
            j = assemble((self.load / thickness + extra(self.rho)) * dx(degree=0))
            self.rf = ReducedFunctional(j, control)
            self.cost = ReducedFunctional(assemble(thickness**2 * dx(degree=0)), control)

    def keywords(self, *others, **limits):
        limit = vmpt.Limit(self.cost, **(limits or {"at_most": 0.3}))
        metric = vmpt.LBFGS(vmpt.Density())
        return {"bounds": (0, 1), "constraints": [limit, *others], "metric": metric}

    def optimum(self):
        roots = self.load.dat.data_ro ** (1 / 3)
        return roots * (0.3 / assemble(self.load ** (2 / 3) * dx(degree=0))) ** 0.5 - 0.1


def vibrating_arm():
    """A 2 × 1 arm with a mass at its tip. Return its compliance, volume and least eigenvalue.

    The mechanics see an eroded design, and the volume a dilated one. The start is grey.
    """
    mesh = RectangleMesh(40, 20, 2, 1, quadrilateral=True)
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
    space, _, p, v = displacements(mesh)
    pad = conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.1, 5.0, 0)
    volume, end = dx(degree=2), ds(2, degree=2)
    with taping():
        control = Control(rho)
        filtered = helmholtz_filter(rho, 0.16)
        thin, thick = (heaviside(filtered, Constant(8), level) for level in (0.65, 0.35))

        def energy(u, w):
            return simp(thin, 3, 1e-4) * inner(plane_stress(u), grad(w)) * volume

        def inertia(u, w):
            return thin * inner(u, w) * volume + pad / 2 * inner(u, w) * end

        def deflection(load):
            u = Function(space)
            solve(energy(p, v) == load, u, DirichletBC(space, 0, 1))
            return u

        pulled, bent = (deflection(pad * v[axis] * end) for axis in (0, 1))
        compliance = 0
        for angle in (-0.146, 0.246):
            u = cos(angle) * pulled + sin(angle) * bent
            compliance += assemble(pad * (cos(angle) * u[0] + sin(angle) * u[1]) * end) / 2
        mode = bent
        for _ in range(4):  # Inverse iteration.
            mode = deflection(inertia(mode, v))
        eigenvalue = assemble(energy(mode, mode)) / assemble(inertia(mode, mode))
        numbers = (compliance, assemble(thick * volume) / 2, eigenvalue)
    return [ReducedFunctional(number, control) for number in numbers]
