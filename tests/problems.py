"""Taped problems that the tests and the benchmarks share."""

from pathlib import Path
from types import SimpleNamespace

from firedrake import *
from firedrake.adjoint import *
from pyadjoint import Tape, set_working_tape

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials

DEMOS = Path(__file__).parent.parent / "demos"
DEFAULTS = {"disp": False}
CANTILEVER_OPTIMA = {16: 21.240931, 32: 21.094088, 64: 21.023930, 128: 21.007328, 256: 21.004290}


class taping:
    """Record on a fresh tape, and leave annotation off afterwards."""

    def __enter__(self):
        self.tape = Tape()
        set_working_tape(self.tape)
        continue_annotation()
        return self.tape

    def __exit__(self, *_):
        pause_annotation()


def cantilever_mesh(n, comm=COMM_WORLD):
    return RectangleMesh(2 * n, n, 1, 1, originX=-1, comm=comm)


def elasticity(stiffness, u, v):
    return stiffness * (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx


def tip_load(mesh, v):
    x, _ = SpatialCoordinate(mesh)
    return conditional(gt(x, 0.75), -250.0, 0.0) * v[1] * ds(3)


def cantilever(n=None, means=None, gamma=0.5, eps=0.04, mesh=None, start=None, **solve_options):
    """The paper's beam: scalar by default, or on the simplex with these ``means``."""
    mesh = mesh or cantilever_mesh(n)
    if means is None:
        phi, moduli = Function(FunctionSpace(mesh, "CG", 1), name="phi"), [5000.0, 10.0]
        limits = {"bounds": (-1, 1), "constraints": vmpt.Mean(0.0)}
    else:
        phi = Function(VectorFunctionSpace(mesh, "CG", 1, dim=len(means)), name="phi")
        phi.assign(Constant(means))
        moduli = [5000.0, 10.0] if len(means) == 2 else [5000.0, 2500.0, 10.0]
        limits = {"constraints": [vmpt.Simplex(), vmpt.Mean(means)]}
    if start is not None:
        phi.interpolate(start)
    space = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(space, name="u"), TestFunction(space)
    with taping():
        a = elasticity(interpolate_materials(phi, moduli), TrialFunction(space), v)
        solve(a == tip_load(mesh, v), u, DirichletBC(space, 0, 1), **solve_options)
        compliance = assemble(tip_load(mesh, u))
        energy = assemble(ginzburg_landau(phi, Constant(eps)) * dx)
        rf = ReducedFunctional(compliance + gamma * energy, Control(phi))
    return SimpleNamespace(
        rf=rf, phi=phi, u=u, compliance=compliance, energy=energy, limits=limits,
        base=vmpt.H1(gamma * eps), mesh=mesh,
    )  # fmt: skip


def poisson_control(n=8, alpha=1e-4, element=("CG", 1), mesh=None, size=1.0, **solve_options):
    """min ½‖u - d‖² + α/2·‖f‖² with -Δu = f, on a square whose side has the length ``size``."""
    mesh = mesh or SquareMesh(n, n, size)
    x, y = SpatialCoordinate(mesh) / Constant(size)
    wave, space = sin(pi * x) * sin(pi * y), FunctionSpace(mesh, "CG", 1)
    f, u, v = (
        Function(FunctionSpace(mesh, *element), name="f"),
        Function(space),
        TestFunction(space),
    )
    weight = Constant(alpha)
    with taping():
        a = Constant(size**2) * inner(grad(TrialFunction(space)), grad(v)) * dx
        solve(a == f * v * dx, u, DirichletBC(space, 0, "on_boundary"), **solve_options)
        j = assemble(((u - wave / (2 * pi**2)) ** 2 + weight * f**2) / 2 * dx(degree=4))
        rf = ReducedFunctional(j, Control(f))
    exact = wave / (1 + 4 * alpha * pi**4)
    return SimpleNamespace(rf=rf, f=f, u=u, j=j, alpha=weight, exact=exact, mesh=mesh)


def graded_square(n):
    mesh = UnitSquareMesh(n, n)
    mesh.coordinates.dat.data[:] **= 3
    return mesh


def obstacle(mesh):
    """A membrane under its weight, over a cap. The control is the membrane itself."""
    space, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u = Function(space, name="u")
    floor = -0.1 - sum((c - 0.5) ** 2 for c in x) / 2
    with taping():
        rf = ReducedFunctional(assemble((inner(grad(u), grad(u)) / 2 + 8 * u) * dx), Control(u))
    limits = {"bounds": (floor, None), "constraints": DirichletBC(space, 0, "on_boundary")}
    return SimpleNamespace(rf=rf, u=u, limits=limits)


def brinkman(n):
    """A pipe bend in Stokes-Brinkman flow, with a third of the square for the fluid."""
    mesh = UnitSquareMesh(n, n)
    x, y = SpatialCoordinate(mesh)
    space = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    rho, w = Function(FunctionSpace(mesh, "CG", 1)).assign(0.3), Function(space)
    (u, p), (v, q) = TrialFunctions(space), TestFunctions(space)
    jet = lambda s: max_value(1 - 64 * (s - 0.75) ** 2, 0)
    flow = as_vector(
        [jet(y) * conditional(lt(x, 1e-9), 1, 0), -jet(x) * conditional(lt(y, 1e-9), 1, 0)]
    )
    drag = 2500 * (1 - rho * 1.1 / (rho + 0.1)) + 2.5e-4
    with taping():
        a = drag * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-8 * p * q
        load = inner(Constant((0, 0)), v) * dx
        solve(a * dx(degree=4) == load, w, DirichletBC(space.sub(0), flow, "on_boundary"))
        u = split(w)[0]
        j = assemble((drag * inner(u, u) + inner(grad(u), grad(u))) / 2 * dx(degree=4))
        rf = ReducedFunctional(j, Control(rho))
    return SimpleNamespace(rf=rf, limits={"bounds": (0, 1), "constraints": vmpt.Mean(at_most=0.3)})


def heat_control(n=8, steps=4, schedule=None):
    """One source for each step of the heat equation, to follow a growing wave."""
    mesh = UnitSquareMesh(n, n)
    space, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    sources = [Function(space) for _ in range(steps)]
    old, new, source, v = Function(space), Function(space), Function(space), TestFunction(space)
    wave = Function(space).interpolate(sin(pi * x) * sin(pi * y))
    with taping() as tape:
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        controls = [Control(f) for f in sources]
        residual = ((new - old) / 0.1 * v + 0.1 * inner(grad(new), grad(v)) - source * v) * dx
        bc = DirichletBC(space, 0, "on_boundary")
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, new, bc))
        j = 0
        for step in tape.timestepper(iter(range(steps))):
            source.assign(sources[step])
            solver.solve()
            old.assign(new)
            j += assemble(((new - Constant(0.1 * (step + 1)) * wave) ** 2 + 1e-3 * source**2) * dx)
        rf = ReducedFunctional(j, controls)
    return SimpleNamespace(rf=rf, sources=sources, u=new, limits={"bounds": (0, 1.5)})


def nearest(target, space):
    """min ½‖m - target‖², whose answer can be written down."""
    m = Function(space, name="m")
    with taping():
        rf = ReducedFunctional(assemble(inner(m - target, m - target) / 2 * dx), Control(m))
    return rf


def run(rf, options=None, **keywords):
    """Minimise quietly, and return the result."""
    options = DEFAULTS | (options or {})
    return minimize(rf, method="VMPT", options=options, full_output=True, **keywords)[1]
