"""Seeded models that combine what users put on a tape, checked against their untaped runs.

A model is a chain of stages, each of which turns the control and the last state into a new state.
All forms come from a small pool whose numbers are Constants, so that seeds share their kernels.
"""

import dataclasses
import functools
import itertools
import random
import warnings
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields

import numpy as np
from checkpoint_schedules import (
    MultistageCheckpointSchedule,
    Revolve,
    SingleMemoryStorageSchedule,
)
from firedrake import *
from firedrake.adjoint import *
from problems import taping

import firedrake_vmpt as vmpt

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 1e-50}
TIGHT_NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_max_it": 200}
OPTIONS = {
    "default": None,
    "mumps": LU,
    "superlu_dist": LU | {"pc_factor_mat_solver_type": "superlu_dist"},
    "petsc_lu": LU | {"pc_factor_mat_solver_type": "petsc"},
    "cholesky": LU | {"pc_type": "cholesky"},
    "cg": KRYLOV | {"ksp_type": "cg"},
    "gmres": KRYLOV | {"ksp_type": "gmres", "ksp_gmres_restart": 60},
    "lagged": LU | TIGHT_NEWTON | {"snes_lag_jacobian": -2},
    "ksponly": LU | {"snes_type": "ksponly"},
    "constant_jacobian": None,
    "shared": None,
}
# Ways to solve that pyadjoint replays rightly, where it can at all.
LOOP_OPTIONS = {
    "lumped": {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"},
    "matfree": KRYLOV | {"ksp_type": "gmres", "mat_type": "matfree"},
    "appctx": KRYLOV
    | {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    | {"mat_type": "matfree", "assembled_pc_type": "jacobi"},
    "Jp": KRYLOV | {"ksp_type": "gmres"},
    "restrict": None,
    "restricted_space": None,
}
# Tolerances that replace those of a stage's options.
TOLERANCE_OPTIONS = {
    "loose": {"ksp_rtol": 1e-4, "snes_rtol": 1e-3},
    "absolute": {"ksp_atol": 1e-6, "snes_atol": 1e-3},
    "inexact_newton": {"snes_type": "newtonls", "snes_rtol": 1e-10, "ksp_rtol": 1e-3},
}
# Steps that leave no trace on the tape, or a wrong one.
EDITS = ["condition", "subset", "array", "in_place", "lumped"]
SCHEDULES = {
    "memory": lambda steps: SingleMemoryStorageSchedule(),
    "revolve": lambda steps: Revolve(steps, 2),
    "multistage": lambda steps: MultistageCheckpointSchedule(steps, 1, 0),
}
LOOP_STEPS = 4
CONDITIONS = ["zero", "number", "constant", "expression", "function", "overlapping", "penalty"]
# pyadjoint replays many of these wrongly, which would hide other faults if they were common.
AWKWARD_CONDITIONS = [
    "control", "state", "homogenised", "overlapping_control", "control_expression", "set_in_loop",
]  # fmt: skip
QUANTITIES = ("j", "j'", "j''")
STEP = 7e-4
# What central differences with that step resolve, given solvers with their default tolerances.
TOLERANCES = np.array([1e-6, 2e-4, 5e-3])


def chosen(record):
    """The fields of a dataclass that are not at their defaults, as words."""
    values = [(f.name, getattr(record, f.name), f.default) for f in fields(record)]
    return [
        name if value is True else f"{name}={value}"
        for name, value, default in values
        if value != default and name not in ("kind", "stages")
    ]


@dataclass(frozen=True)
class Stage:
    kind: str
    solver_object: bool = False
    residual: bool = False
    nonlinear: bool = False
    convection: bool = False
    fixed_operator: bool = False
    options: str = "default"
    condition: str = "zero"
    load: str = "form"
    steps: int = 1
    in_place: bool = False
    guess: float = 0.0
    tolerance: str = ""
    line_search: str = ""
    quadrature: bool = False

    def __str__(self):
        return f"{self.kind}({', '.join(chosen(self))})"

    @property
    def suspect(self):
        """Whether pyadjoint's tape is known to be another model than the one that ran."""
        stale = self.options in ("lagged", "constant_jacobian") and not self.fixed_operator
        live = self.condition in ("control", "state")
        return (
            self.kind == "edit"
            or (self.options == "restrict" and self.solver_object)
            or self.condition in ("control_expression", "set_in_loop", "overlapping_control")
            or (self.condition == "homogenised" and not self.solver_object)
            or (self.nonlinear and self.options == "ksponly")
            or (self.solver_object and (stale or live))
        )


@dataclass(frozen=True)
class Recipe:
    stages: tuple[Stage, ...]
    changed_constant: str = ""
    failure: str = ""
    schedule: str = ""
    start: str = ""

    def __str__(self):
        return " ".join([*map(str, self.stages), *chosen(self)])

    @property
    def suspect(self):
        return any(stage.suspect for stage in self.stages)


def draw_diffusion(rng):
    chance = lambda share: rng.random() < share
    options = rng.choice(["default", "default", *OPTIONS])
    condition = rng.choice(AWKWARD_CONDITIONS if chance(0.3) else CONDITIONS)
    if condition == "penalty" and options in ("cg", "gmres"):
        options = "default"  # Krylov methods would leave too much noise for differences.
    steps = rng.choice([2, 3]) if condition == "set_in_loop" or chance(0.3) else 1
    # A penalty swamps the residual, so Newton's method would stop before it has converged.
    linear = options == "constant_jacobian" or (condition == "penalty" and steps > 1)
    residual = not linear and chance(0.5)
    load = rng.choice(["form"] * 6 + ["cofunction", "scaled_cofunction" if residual else "none"])
    return Stage(
        "diffusion",
        solver_object=options in ("constant_jacobian", "shared") or chance(0.5),
        residual=residual,
        nonlinear=residual and condition != "penalty" and chance(0.5),
        convection=options not in ("cholesky", "cg") and chance(0.4),
        fixed_operator=chance(0.3),
        options=options,
        condition=condition,
        load=load if steps == 1 else "form",
        steps=steps,
        in_place=steps > 1 and not residual and chance(0.5),
        guess=rng.choice([0.0, 0.0, 0.5]),
    )


def draw_solve(rng):
    kind = rng.choice(["diffusion"] * 8 + ["neumann", "mixed", "multiplier"])
    if kind == "diffusion":
        return draw_diffusion(rng)
    style = {"solver_object": rng.random() < 0.5, "residual": rng.random() < 0.5}
    if kind == "neumann":
        style |= {"options": rng.choice(["cg", "gmres"]), "guess": rng.choice([0.0, 3.0])}
    if kind == "mixed":
        style["options"] = rng.choice(["default", "mumps", "gmres"])
        style["condition"] = rng.choice(["zero", "number", "constant", "function"])
        style["convection"] = rng.random() < 0.5
    return Stage(kind, **style)


def draw_loop(rng):
    """A time loop between two of the steps that solve nothing, perhaps under a schedule."""
    options = rng.choice(["default", "default", "cg", *LOOP_OPTIONS])
    residual = options != "lumped" and rng.random() < 0.4
    loop = Stage(
        "loop",
        solver_object=rng.random() < 0.5,
        residual=residual,
        nonlinear=residual and rng.random() < 0.5,
        convection=options not in ("cg", "lumped") and rng.random() < 0.5,
        fixed_operator=rng.random() < 0.3,
        options=options,
        condition=rng.choice(["zero", "number", "function", "state"]),
        load=rng.choice(["form", "cofunction", "sum", "point"]),
    )
    is_matrix_free = "mat_type" in (LOOP_OPTIONS.get(options) or ())
    if residual and is_matrix_free or options == "restrict":  # Firedrake refuses loads in these.
        loop = dataclasses.replace(loop, load="form")
    if options == "restricted_space" or loop.condition == "state" and loop.solver_object:
        loop = dataclasses.replace(loop, condition="zero")
    kinds = ["receivers", "cells", "other_mesh", "vector", "interpolation", "assignment", "real"]
    stages = (Stage(rng.choice(kinds)), loop, Stage(rng.choice(kinds)))
    changed = rng.choice([""] * 6 + ["conductivity", "strength"])
    failure = rng.choice([""] * 8 + ["not_a_number"])
    return Recipe(stages, changed, failure, rng.choice(["", "", *SCHEDULES]))


def draw(seed):
    """Negative seeds give time loops."""
    rng = random.Random(seed)
    if seed < 0:
        return draw_loop(rng)
    stages = [draw_solve(rng) for _ in range(rng.choice([1, 1, 2]))]
    if rng.random() < 0.4:
        extra = Stage(rng.choice(["projection", "interpolation", "assignment", "real"]))
        stages.insert(rng.randrange(len(stages) + 1), extra)
    changed = rng.choice([""] * 9 + ["conductivity", "strength", "weight"])
    return Recipe(tuple(stages), changed, rng.choice([""] * 8 + ["singular", "not_a_number"]))


def draw_with_edits(seed):
    """Any recipe, from another start, with other tolerances, and perhaps with an untaped step."""
    rng = random.Random(f"edits {seed}")
    recipe = draw(seed if rng.random() < 0.8 else -1 - seed)
    stages = []
    for stage in recipe.stages:
        # A penalty swamps the residual, so a tolerance on that says nothing about the solution.
        if stage.kind in ("diffusion", "loop", "mixed") and stage.condition != "penalty":
            tolerance = rng.choice(["", "", *TOLERANCE_OPTIONS])
            if stage.options in ("lumped", "ksponly", "shared"):
                tolerance = ""
            line_search = rng.choice(["", "", "bt", "nleqerr", "cp"]) if stage.residual else ""
            is_coarse = stage.kind == "diffusion" and stage.load == "form" and rng.random() < 0.1
            stage = dataclasses.replace(
                stage, tolerance=tolerance, line_search=line_search, quadrature=is_coarse
            )
        stages.append(stage)
    if rng.random() < 0.4:
        stages.insert(rng.randrange(len(stages) + 1), Stage("edit", options=rng.choice(EDITS)))
    start = rng.choice(["", "uniform", "zero"])
    return dataclasses.replace(recipe, stages=tuple(stages), start=start, failure="")


@functools.cache
def scalar_space():
    return FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)


@functools.cache
def other_spaces():
    """Values at three points, and a space on a mesh with other nodes."""
    points = VertexOnlyMesh(scalar_space().mesh(), [(0.2, 0.3), (0.6, 0.55), (0.85, 0.1)])
    return FunctionSpace(points, "DG", 0), FunctionSpace(UnitSquareMesh(2, 4), "CG", 1)


def field(formula):
    """A function of the nodes' coordinates, which needs no kernel and leaves nothing on a tape."""
    function = Function(scalar_space())
    function.dat.data[:] = formula(*scalar_space().mesh().coordinates.dat.data_ro.T)
    return function


def ramp(height):
    return field(lambda x, y: 1 + height * (0.3 + x + 0.5 * x * y))


class Model:
    """The recipe as a plain function of the control, which may run with or without a tape."""

    def __init__(self, recipe):
        self.recipe, self.space = recipe, scalar_space()
        self.mesh = self.space.mesh()
        self.conductivity, self.strength, self.weight = Constant(0.8), Constant(1.5), Constant(0.05)

    def change_constant(self):
        if self.recipe.changed_constant:
            getattr(self, self.recipe.changed_constant).assign(1.25)

    def __call__(self, control):
        self.shared, state = {}, control
        if self.recipe.start == "zero":  # As a coefficient, the control must stay positive.
            control = Function(self.space).assign(control + 1)
        for stage in self.recipe.stages:
            state = getattr(self, stage.kind)(stage, control, state)
        target = field(lambda x, y: x * y - 0.5)
        return assemble(((state - target) ** 2 * control + self.weight * control**2) * dx)

    def parameters(self, stage):
        if stage.options == "shared":
            self.shared.update(LU)
            return self.shared
        if stage.options == "petsc_lu" and self.mesh.comm.size > 1:
            return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
        options = (OPTIONS | LOOP_OPTIONS)[stage.options]
        options = (options or {}) | TOLERANCE_OPTIONS.get(stage.tolerance, {})
        if stage.line_search:
            options["snes_linesearch_type"] = stage.line_search
        return options or None

    def solver(self, stage, left, right, u, conditions=(), **keywords):
        """Return a function that solves left(u) = right in the stage's style."""
        keywords["solver_parameters"], conditions = self.parameters(stage), list(conditions)
        problem_keywords = ["Jp", "restrict", "form_compiler_parameters"]
        if stage.quadrature:
            keywords["form_compiler_parameters"] = {"quadrature_degree": 1}
        if stage.residual:
            residual = left(u) + right if stage.load == "scaled_cofunction" else left(u) - right
            if not stage.solver_object:
                return lambda: solve(residual == 0, u, conditions, **keywords)
            given = {name: keywords.pop(name) for name in problem_keywords if name in keywords}
            problem = NonlinearVariationalProblem(residual, u, conditions, **given)
            return NonlinearVariationalSolver(problem, **keywords).solve
        operator = left(TrialFunction(u.function_space()))
        if not stage.solver_object:
            return lambda: solve(operator == right, u, conditions, **keywords)
        constant = stage.options == "constant_jacobian"
        given = {name: keywords.pop(name) for name in problem_keywords if name in keywords}
        given["aP"] = given.pop("Jp", None)
        problem = LinearVariationalProblem(
            operator, right, u, conditions, constant_jacobian=constant, **given
        )
        return LinearVariationalSolver(problem, **keywords).solve

    def conditions(self, stage, space, control, state):
        if stage.condition == "penalty":
            return []
        value = {
            "zero": lambda: 0,
            "number": lambda: 0.7,
            "constant": lambda: Constant(0.4),
            "expression": lambda: Constant(0.3) + SpatialCoordinate(self.mesh)[1],
            "control": lambda: control,
            "overlapping_control": lambda: control,
            "control_expression": lambda: Constant(0.5) * control,
            "state": lambda: state,
        }.get(stage.condition, lambda: field(lambda x, y: 0.5 + y * y))()
        conditions = [DirichletBC(space, value, 1)]
        if stage.condition == "homogenised":
            conditions[0].homogenize()
        if stage.condition.startswith("overlapping"):
            conditions.append(DirichletBC(space, 0.2, 3))
        if stage.load == "none":
            conditions.append(DirichletBC(space, 2.0, 2))
        return conditions

    def diffusion(self, stage, control, state):
        v, wall = TestFunction(self.space), ds(1)
        coefficient = ramp(0.2) if stage.fixed_operator else control
        source = Function(self.space).assign(state)
        u, old = field(lambda x, y: stage.guess), Function(self.space)
        inertia, wind = Constant(2.0 * (stage.steps > 1)), Constant(4.0 * stage.convection)
        cubic, penalty = Constant(0.1), Constant(1e16)

        def left(w):
            flux = self.conductivity * coefficient * grad(w)
            form = (inner(flux, grad(v)) + (inertia * w + wind * w.dx(0)) * v) * dx
            if stage.nonlinear:
                form += cubic * w**3 * v * dx
            return form + penalty * w * v * wall if stage.condition == "penalty" else form

        right = (self.strength * source + inertia * (u if stage.in_place else old)) * v * dx
        if stage.condition == "penalty":
            right += penalty * v * wall
        elif stage.load == "cofunction":
            right = assemble(right)
        elif stage.load == "none":
            right = 0
        if stage.load == "scaled_cofunction":
            right = self.strength * assemble(source * v * dx)
        conditions = self.conditions(stage, self.space, control, state)
        step = self.solver(stage, left, right, u, conditions)
        for index in range(stage.steps):
            if stage.condition == "set_in_loop":
                conditions[0].set_value(ramp(index))
            step()
            if stage.steps > 1 and not stage.in_place:
                old.assign(u)
        return self.cell_means(u) if stage.options == "shared" else u

    def loop(self, stage, control, state):
        """Steps whose load comes from the last one's state."""
        is_restricted = stage.options == "restricted_space"
        space = RestrictedFunctionSpace(self.space, [1]) if is_restricted else self.space
        v, points = TestFunction(space), other_spaces()[0]
        u, old, load = Function(space), Function(self.space), Cofunction(space.dual())
        coefficient = ramp(0.2) if stage.fixed_operator else control
        wind, cubic = Constant(4.0 * stage.convection), Constant(0.1)

        def left(w):
            if stage.options == "lumped":
                return 2 * self.conductivity * coefficient * w * v * dx(scheme="KMV", degree=1)
            flux = self.conductivity * coefficient * grad(w)
            form = (inner(flux, grad(v)) + (w + wind * w.dx(0)) * v) * dx
            return form + cubic * w**3 * v * dx if stage.nonlinear else form

        right = self.strength * old * v * dx
        extras = {
            "appctx": lambda: {"appctx": {"control": control}},
            "Jp": lambda: {"Jp": coefficient * TrialFunction(space) * v * dx},
            "restrict": lambda: {"restrict": True},
        }.get(stage.options, dict)()
        loads = {"form": right, "cofunction": load}.get(stage.load) or right + load
        conditions = self.conditions(stage, space, control, old)
        step = self.solver(stage, left, loads, u, conditions, **extras)
        old.assign(state)
        for index in range(LOOP_STEPS):
            if stage.load == "point":
                strengths = assemble(interpolate(old / 20, points)) * TestFunction(points) * dx
                load.interpolate(assemble(strengths))
            elif stage.load != "form":
                load.assign(0.5 * assemble(right) + (index / 4) * assemble(control * v * dx))
            step()
            old.interpolate(u) if is_restricted else old.assign(u)
            if annotate_tape() and index < LOOP_STEPS - 1:
                get_working_tape().end_timestep()
        return old

    def edit(self, stage, control, state):
        wall, is_own = DirichletBC(self.space, 0, 2), stage.options == "in_place"
        if stage.options == "lumped":
            rows = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
            return project(state * control, self.space, solver_parameters=rows)
        edited = Function(self.space).assign(2 * state if is_own else state)
        if stage.options == "subset":
            edited.assign(3 * state, subset=wall.node_set)
        elif stage.options == "array":
            edited.dat.data[:] = edited.dat.data_ro**2
        else:
            wall.apply(edited)
        return edited

    def receivers(self, stage, control, state):
        signal = assemble(interpolate(state * control, other_spaces()[0]))
        mean = Function(FunctionSpace(self.mesh, "R", 0)).assign(assemble(signal**2 * dx))
        return Function(self.space).interpolate(state + mean / (1 + mean))

    def cells(self, stage, control, state):
        slopes = Function(FunctionSpace(self.mesh, "DG", 0)).interpolate(state.dx(0) * control)
        return project(state + slopes / 4, self.space, solver_parameters=dict(LU))

    def other_mesh(self, stage, control, state):
        return assemble(interpolate(assemble(interpolate(state, other_spaces()[1])), self.space))

    def vector(self, stage, control, state):
        pair = Function(VectorFunctionSpace(self.mesh, "CG", 1))
        pair.interpolate(as_vector([state, control]))
        scale = Function(FunctionSpace(self.mesh, "R", 0), val=3.0)
        mixed = Function(pair.function_space()).assign(pair / scale - 0.5 * scale**2 * pair)
        shifted = Function(self.space).assign(state / 2 + scale / 4)
        return Function(self.space).interpolate(mixed[0] / 8 + mixed[1] / 9 + 2 * shifted)

    def cell_means(self, state):
        """Jacobi alone solves this equation, but not the one that had the dictionary before."""
        cells = FunctionSpace(self.mesh, "DG", 0)
        means, q = Function(cells), TestFunction(cells)
        self.shared["pc_type"] = "jacobi"
        problem = LinearVariationalProblem(TrialFunction(cells) * q * dx, state * q * dx, means)
        LinearVariationalSolver(problem, solver_parameters=self.shared).solve()
        return project(means, self.space, solver_parameters=dict(LU))

    def neumann(self, stage, control, state):
        v, source = TestFunction(self.space), Function(self.space).assign(state)
        u = field(lambda x, y: stage.guess)
        constants = VectorSpaceBasis(constant=True, comm=self.mesh.comm)
        left = lambda w: self.conductivity * control * inner(grad(w), grad(v)) * dx
        right = self.strength * source * v.dx(0) * dx
        self.solver(stage, left, right, u, nullspace=constants, transpose_nullspace=constants)()
        return u

    def mixed(self, stage, control, state):
        pair, source = self.space * self.space, Function(self.space).assign(state)
        w, (v, q), skew = Function(pair), TestFunctions(pair), Constant(2.0 * stage.convection)

        def left(both):
            u, p = split(both)
            spread = self.conductivity * control * inner(grad(u), grad(v)) + inner(grad(p), grad(q))
            return (spread + (u - p) * (v - q) + skew * p * v) * dx

        conditions = self.conditions(stage, pair.sub(0), control, state)
        self.solver(stage, left, self.strength * source * q * dx, w, conditions)()
        return Function(self.space).assign(w.subfunctions[1])

    def multiplier(self, stage, control, state):
        pair = self.space * FunctionSpace(self.mesh, "R", 0)
        source = Function(self.space).assign(state)
        w, (v, q) = Function(pair), TestFunctions(pair)

        def left(both):
            u, p = split(both)
            spread = self.conductivity * control * inner(grad(u), grad(v))
            return (spread + u * v + p * v + u * q) * dx

        self.solver(stage, left, self.strength * source * (v.dx(0) + q) * dx, w)()
        return Function(self.space).assign(w.subfunctions[0])

    def projection(self, stage, control, state):
        return project(state * control, self.space, solver_parameters=dict(OPTIONS["cg"]))

    def interpolation(self, stage, control, state):
        return Function(self.space).interpolate(sin(state * control))

    def assignment(self, stage, control, state):
        blend = Function(self.space).assign(0.5 * state + 0.25 * control)
        blend += control
        return blend

    def real(self, stage, control, state):
        mean = Function(FunctionSpace(self.mesh, "R", 0)).assign(assemble(state * state * dx))
        return Function(self.space).interpolate(state + sin(mean))


def record(recipe):
    starts = {"": ramp(0.1), "uniform": ramp(0), "zero": field(lambda x, y: 0)}
    model, control = Model(recipe), starts[recipe.start]
    # pyadjoint would copy a mesh's coordinates only on the ranks that have collected its last tape,
    # and that copy can be collective. With a new variable, all ranks copy them.
    for space in (scalar_space(), *other_spaces()):
        space.mesh().create_block_variable()
    with taping() as tape:
        if recipe.schedule:
            tape.enable_checkpointing(SCHEDULES[recipe.schedule](LOOP_STEPS))
        return model, ReducedFunctional(model(control), Control(control))


def point():
    return ramp(0.7)


def direction():
    return field(lambda x, y: 0.6 + x * x - 0.4 * y)


def along_direction(dual):
    with dual.dat.vec_ro as left, direction().dat.vec_ro as right:
        return left.dot(right)


def untaped_values(recipe):
    model = Model(recipe)
    model.change_constant()
    below, at, above = (
        float(model(Function(model.space).assign(point() + step * direction())))
        for step in (-STEP, 0.0, STEP)
    )
    return np.array([at, (above - below) / (2 * STEP), (above - 2 * at + below) / STEP**2])


def replayed_values(rf, count=3):
    """Return the first ``count`` of j, j' and j'', cut short by any error, and that error."""
    tasks = (
        lambda: float(rf(point())),
        lambda: along_direction(rf.derivative()),
        lambda: along_direction(rf.hessian(direction())),
    )
    values = []
    try:
        for task in tasks[:count]:
            values.append(task())
    except Exception as error:
        return values, error
    return values, None


def cached_values(recipe):
    model, rf = record(recipe)
    try:
        cached = vmpt.CachedReducedFunctional(rf)
        cached(ramp(0.4))
    except Exception as error:
        return [], error
    # If j' raises here it will again below, where that is reported.
    with suppress(Exception):
        cached.derivative()
    if recipe.failure:
        hole = 0.0 if recipe.failure == "singular" else np.nan
        with suppress(ConvergenceError, PETSc.Error):
            cached(field(lambda x, y: np.where(x > 0.5, hole, 1.0)))
    model.change_constant()
    return replayed_values(cached, 2 if recipe.schedule else 3)


def fresh_functional(recipe):
    model, rf = record(recipe)
    model.change_constant()
    return rf


def differences(values, expected):
    """Describe each value that is off. A small derivative is measured against j."""
    return [
        f"{name} = {value:.8g} for {wanted:.8g}"
        for name, value, wanted, tolerance in zip(
            QUANTITIES, values, expected, TOLERANCES, strict=False
        )
        if not abs(value - wanted) <= tolerance * (abs(wanted) + 0.05 * abs(expected[0]))
    ]


def short_run(rf):
    """Return the error that ends the run, if any. The bounds keep the equations elliptic."""
    options = {"maxiter": 2, "disp": False, "error_on_nonconvergence": False}
    evaluations, hook = itertools.count(), rf.eval_cb_pre

    def end_an_endless_run(*_):
        if next(evaluations) > 200:
            raise TimeoutError("200 evaluations in two iterations")

    rf.eval_cb_pre = end_an_endless_run
    try:
        _, result = minimize(rf, "VMPT", bounds=(0.25, 4), options=options, full_output=True)
        for note in (note for note in result.tape.notes if "given up" in note):
            warnings.warn(note, vmpt.TapeWarning, stacklevel=1)
    except Exception as error:
        return error
    finally:
        rf.eval_cb_pre = hook


@contextmanager
def tape_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        yield messages
    messages += [str(w.message) for w in heard if w.category.__name__ == "TapeWarning"]


@dataclass
class Trial:
    """What became of a recipe.

    Good outcomes are "agrees", "warned", and "unsupported": pyadjoint cannot give a derivative
    either, and all values before it agree. Faults are "silent" (a wrong value and no warning),
    "trace" (the run changed the user's functional), "crash" and "false_alarm".
    """

    recipe: Recipe
    outcome: str
    details: list[str]

    @property
    def faulty(self):
        return self.outcome not in ("agrees", "warned", "caught", "unsupported")

    def __str__(self):
        return f"{self.outcome}: {self.recipe} | {'; '.join(self.details)}"


def check(recipe):
    brief = lambda error: " ".join(repr(error).split())[:120]
    expected = untaped_values(recipe)
    with tape_warnings() as from_cache:
        values, error = cached_values(recipe)
    used = fresh_functional(recipe)
    with tape_warnings() as from_run:
        run_error = short_run(used)
    after, _ = replayed_values(used, 2)
    wrong, warned = differences(values, expected), from_cache + from_run
    plain, plain_error = replayed_values(
        fresh_functional(recipe), 3 if (wrong or error or warned) and not recipe.schedule else 2
    )
    plain_wrong = differences(plain, expected)
    # A Hessian that pyadjoint lacks is no reason to warn of the tape.
    unsound = recipe.suspect or bool(plain_wrong) or len(plain) < 2
    plain_wrong += [brief(plain_error)] * bool(plain_error)

    details = wrong + [f"the cache raises {brief(error)}"] * bool(error)
    details += [f"the run raises {brief(run_error)}"] * bool(run_error)
    details += [f"pyadjoint alone: {', '.join(plain_wrong)}"] * bool(plain_wrong)
    traces = differences(after, plain) + ["an error"] * (len(after) < len(plain[:2]))
    if wrong and not warned:
        return Trial(recipe, "silent", details)
    # The cache puts back the boundary values that a schedule drops, which pyadjoint then sees once.
    if traces and not (recipe.schedule and differences(plain, expected)):
        return Trial(recipe, "trace", [f"after the run, rf gives {', '.join(traces)}", *details])
    if (error and len(values) < len(plain)) or (run_error and len(plain) >= 2):
        return Trial(recipe, "warned" if warned and unsound else "crash", details)
    if warned and not (wrong or unsound):
        return Trial(recipe, "false_alarm", warned[:1])
    if wrong or error:
        return Trial(recipe, "warned" if warned else "unsupported", details)
    return Trial(recipe, "agrees", details)


def is_sound(recipe):
    """Whether pyadjoint alone gives the model's j and j', if the solvers are accurate."""
    stages = tuple(dataclasses.replace(stage, tolerance="") for stage in recipe.stages)
    accurate = dataclasses.replace(recipe, stages=stages)
    values, _ = replayed_values(fresh_functional(accurate), 2)
    is_right = len(values) == 2 and not differences(values, untaped_values(accurate))
    return is_right and not recipe.suspect


def replay_differs(recipe, tolerance):
    """Whether the replay that a run uses does. pyadjoint's own may, by a defect that is mended."""
    with tape_warnings():
        rf = vmpt.CachedReducedFunctional(record(recipe)[1])
    return not np.isclose(rf(rf.controls[0].tape_value()), rf.functional, rtol=tolerance, atol=0)


def check_a_run(recipe):
    """Judge two iterations with ``verify``. All other warnings come with or without it.

    Besides those of `Trial`, a fault is "unnoticed": only ``verify`` warns, though a replay
    differs from the recording. "Caught" is good: only ``verify`` warns, and nothing else could.
    """
    try:
        model, rf = record(recipe)
    except ConvergenceError:
        return Trial(recipe, "unsupported", ["the model itself fails"])
    model.change_constant()
    options = {"maxiter": 2, "disp": False, "error_on_nonconvergence": False}
    bounds = (0 if recipe.start == "zero" else 0.25, 4)
    with tape_warnings() as warned:
        try:
            _, result = minimize(
                rf, "VMPT", bounds=bounds, options=options, verify=model, full_output=True
            )
        except Exception as error:
            result, details = None, [" ".join(repr(error).split())[:200]]
    if result is None:
        runs = len(replayed_values(fresh_functional(recipe), 2)[0]) == 2
        return Trial(recipe, "crash" if runs else "unsupported", details)
    # A loose solver leaves j itself uncertain.
    tolerance = 1e-2 if any(stage.tolerance for stage in recipe.stages) else 1e-5
    true = np.nan
    with suppress(ConvergenceError):
        true = float(model(result.control))
    differs = not np.isclose(result.objective, true, rtol=tolerance, atol=0)
    details = [f"j = {result.objective:.8g} for {true:.8g}", *warned[:1], *result.tape.notes]
    if differs and result.reason is not vmpt.Reason.WRONG_TAPE:
        return Trial(recipe, "silent", details)
    if not warned:
        is_lost = any("given up" in note for note in result.tape.notes)
        return Trial(recipe, "uncached" if is_lost else "agrees", details)
    if not differs and is_sound(recipe):
        return Trial(recipe, "false_alarm", details)
    if all("given as verify" in text for text in warned):
        is_visible = replay_differs(recipe, tolerance)
        return Trial(recipe, "unnoticed" if is_visible else "caught", details)
    return Trial(recipe, "warned", details)


def trial_with_edits(seed):
    return check_a_run(draw_with_edits(seed))


def trial(seed):
    return check(draw(seed))
