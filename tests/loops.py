"""Three time loops, written as users write them. Each can run with or without a tape."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping


class Loop:
    """``run`` returns j at the present ``controls``. The solver is made once, outside it."""

    def record(self, schedule=None, tape=None):
        with taping() as fresh:
            set_working_tape(tape := tape or fresh)
            if schedule is not None:
                tape.enable_checkpointing(schedule)
            controls = [Control(function) for function in self.controls]
            j = self.run(tape.timestepper(iter(range(self.steps))))
            return ReducedFunctional(j, controls if len(controls) > 1 else controls[0])

    def untaped(self):
        with stop_annotating():
            return float(self.run(range(self.steps)))


class Wave(Loop):
    """u_tt/c² = Δu + a point source, on mass-lumped triangles, with absorbing sides.

    j is the misfit at a ring of receivers, against data from a medium with a fast disc.
    """

    def __init__(self, mesh, steps, source=(0.2, 0.5), duration=0.9, frequency=4.0):
        self.steps, self.dt, self.frequency = steps, duration / steps, frequency
        space = FunctionSpace(mesh, "KMV", 1)
        self.speed = Function(space, name="speed")
        self.controls = [self.speed]
        self.u, self.now, self.before = (Function(space) for _ in range(3))
        u, v, lumped = TrialFunction(space), TestFunction(space), dx(scheme="KMV", degree=1)

        point = FunctionSpace(VertexOnlyMesh(mesh, [source]), "DG", 0)
        self.impulse = assemble(interpolate(v, assemble(TestFunction(point) * dx)))
        self.load = Cofunction(space.dual())
        angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        ring = 0.5 + 0.4 * np.column_stack([np.cos(angles), np.sin(angles)])
        self.receivers = FunctionSpace(VertexOnlyMesh(mesh, ring), "DG", 0)

        dt = Constant(self.dt)
        residual = (u - 2 * self.now + self.before) / (self.speed * dt) ** 2 * v * lumped
        residual += inner(grad(self.now), grad(v)) * lumped
        residual += (self.now - self.before) / (self.speed * dt) * v * ds
        problem = LinearVariationalProblem(
            lhs(residual), rhs(residual) + self.load, self.u, constant_jacobian=True
        )
        options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"}
        self.solver = LinearVariationalSolver(problem, solver_parameters=options)

        x = SpatialCoordinate(mesh)
        self.truth = 1 + 0.2 * exp(-((((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.15**2) ** 2))
        self.speed.interpolate(self.truth)
        self.data = list(self.signals(range(steps)))
        self.speed.assign(1.0)

    def signals(self, steps):
        self.solver.invalidate_jacobian()
        for function in (self.now, self.before):
            function.assign(0.0)
        for step in steps:
            phase = (np.pi * (self.frequency * step * self.dt - 1)) ** 2
            self.load.assign(float((1 - 2 * phase) * np.exp(-phase)) * self.impulse)
            self.solver.solve()
            self.before.assign(self.now)
            self.now.assign(self.u)
            yield assemble(interpolate(self.u, self.receivers))

    def run(self, steps):
        j = 0.0
        for step, signal in enumerate(self.signals(steps)):
            j += self.dt / 2 * assemble((signal - self.data[step]) ** 2 * dx)
        return j


class Heat(Loop):
    """u_t = Δu/10 + fₖ, with a control for each step, and a target that moves."""

    def __init__(self, mesh, steps, cost=1e-3):
        self.steps, space = steps, FunctionSpace(mesh, "CG", 1)
        self.controls = [Function(space, name=f"heating_{k}") for k in range(steps)]
        self.u, self.old, self.heating = (Function(space) for _ in range(3))
        self.start, self.time = 0.0, Function(FunctionSpace(mesh, "R", 0))
        u, v, dt = TrialFunction(space), TestFunction(space), Constant(1 / steps)
        left = (u * v + dt / 10 * inner(grad(u), grad(v))) * dx
        right = (self.old + dt * self.heating) * v * dx
        wall = DirichletBC(space, 0, "on_boundary")
        problem = LinearVariationalProblem(left, right, self.u, wall, constant_jacobian=True)
        self.solver = LinearVariationalSolver(problem)
        x, y = SpatialCoordinate(mesh)
        target = (
            16 * x * (1 - x) * y * (1 - y) * 4 * self.time * (1 - self.time) * (1 + x * self.time)
        )
        self.term = dt / 2 * ((self.u - target) ** 2 + Constant(cost) * self.heating**2) * dx

    def run(self, steps):
        j = 0.0
        self.old.assign(self.start)
        for step in steps:
            self.time.assign((step + 1) / self.steps)
            self.heating.assign(self.controls[step])
            self.solver.solve()
            self.old.assign(self.u)
            j += assemble(self.term)
        return j


class Flow(Loop):
    """The Navier-Stokes equations in a channel, by Taylor-Hood elements, under a body force."""

    def __init__(self, mesh, steps):
        self.steps, velocities = steps, VectorFunctionSpace(mesh, "CG", 2)
        space = velocities * FunctionSpace(mesh, "CG", 1)
        force = Function(velocities, name="force")
        self.controls, self.w, self.old = [force], Function(space), Function(space)
        (u, p), (v, q), u_old = split(self.w), TestFunctions(space), split(self.old)[0]
        dt, y = Constant(1 / steps), SpatialCoordinate(mesh)[1]
        residual = inner((u - u_old) / dt + grad(u) * u - force, v) * dx
        residual += (inner(grad(u), grad(v)) / 50 - p * div(v) - q * div(u)) * dx
        walls = [
            DirichletBC(space.sub(0), as_vector([4 * y * (1 - y), 0]), 1),
            DirichletBC(space.sub(0), 0, (3, 4)),
        ]
        self.solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(residual, self.w, walls)
        )
        self.term = dt / 2 * ((u[0] - 12 * y**2 * (1 - y)) ** 2 + inner(force, force) / 100) * dx

    def run(self, steps):
        j = 0.0
        for function in (self.w, self.old):
            function.assign(0.0)
        for _ in steps:
            self.solver.solve()
            self.old.assign(self.w)
            j += assemble(self.term)
        return j
