"""Resident memory over 500 iterations, 100 calls on one tape, and 200 runs on tapes of their own.

Run it in serial, and under ``mpiexec -n 2``. The tapes share two meshes, since Firedrake keeps the
kernels of every new mesh, about 0.1 MB, whether or not anything is optimised on it.
"""

import argparse

from firedrake import *
from firedrake.adjoint import *
from harness import GO_ON, Table, megabytes, problems

import firedrake_vmpt as vmpt


def long_run(note):
    beam = problems.cantilever(32)
    options = GO_ON | {"maxiter": 500, "lambda_max": 1e-3}
    problems.run(beam.rf, options, metric=vmpt.LBFGS(beam.base), callback=note, **beam.limits)


def one_tape(note):
    beam = problems.cantilever(32)
    for _ in range(100):
        note(problems.run(beam.rf, GO_ON | {"maxiter": 1}, **beam.limits))


def with_terms(mesh):
    x = SpatialCoordinate(mesh)[0]
    field = Function(FunctionSpace(mesh, "CG", 1))
    with problems.taping():
        control = Control(field)
        square = Function(field.function_space()).interpolate(field + field**2)
        cases = [assemble((field - Constant(height) * x) ** 2 * dx) for height in (2.0, 0.5)]
        worst = vmpt.Maximum([ReducedFunctional(case, control) for case in cases])
        size = ReducedFunctional(assemble(field**2 * dx), control)
    constraints = [
        vmpt.Mean(at_most=0.9),
        vmpt.Limit(size, at_most=0.45),
        vmpt.Pointwise(square, at_most=1.3),
        vmpt.Symmetric(lambda position: as_vector([1 - position[0], position[1]])),
    ]
    return worst, {"constraints": constraints, "nonsmooth": vmpt.L1(0.05)}


def shape(mesh, reference):
    move = Function(reference.function_space())
    position = SpatialCoordinate(mesh)
    with problems.taping():
        control = Control(move)
        mesh.coordinates.assign(reference + move)
        rf = ReducedFunctional(assemble((inner(position, position) - 1) * dx), control)
    return rf, {}


def many_tapes(note):
    fixed = UnitSquareMesh(8, 8)
    moving = UnitSquareMesh(8, 8)
    reference = Function(moving.coordinates.function_space()).assign(moving.coordinates)
    for number in range(200):
        rf, keywords = shape(moving, reference) if number % 4 == 0 else with_terms(fixed)
        note(problems.run(rf, GO_ON | {"maxiter": 2}, **keywords))


ROWS = {
    "long_run": ("500 iterations", long_run),
    "one_tape": ("100 calls", one_tape),
    "many_tapes": ("200 runs, with every kind of term", many_tapes),
}


def fifths(work):
    """Return the largest rank's megabytes after each fifth of the work."""
    sizes = []
    work(lambda _: sizes.append(round(max(COMM_WORLD.allgather(megabytes("VmRSS"))))))
    return [sizes[k * len(sizes) // 5 - 1] for k in range(1, 6)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=ROWS)
    only = parser.parse_args().only
    columns = (f"{k}/5 of them" for k in range(1, 6))
    table = Table("Megabytes on the largest rank", "after", *columns)
    for label, work in [ROWS[only]] if only else ROWS.values():
        table.row(label, *fifths(work))


if __name__ == "__main__":
    main()
