"""Resident memory over 500 iterations, 100 calls on one tape, and 200 runs on tapes of their own.

Run it in serial, and under ``mpiexec -n 2``.
"""

from firedrake import COMM_WORLD
from harness import GO_ON, Table, megabytes, problems

import firedrake_vmpt as vmpt

# isort: split
from stored_problems import PROBLEMS


def main():
    table = Table(
        "Megabytes on the largest rank", "after", *(f"{k}/5 of them" for k in range(1, 6))
    )
    beam, sizes = problems.cantilever(32), []
    options = GO_ON | {"maxiter": 500, "lambda_max": 1e-3}
    note = lambda _: sizes.append(round(max(COMM_WORLD.allgather(megabytes("VmRSS")))))
    problems.run(beam.rf, options, metric=vmpt.LBFGS(beam.base), callback=note, **beam.limits)
    table.row("500 iterations", *sizes[99::100])
    sizes.clear()
    for _ in range(100):
        note(problems.run(beam.rf, GO_ON | {"maxiter": 1}, **beam.limits))
    table.row("100 calls", *sizes[19::20])
    sizes.clear()
    for number in range(200):
        rf, keywords = PROBLEMS["shape" if number % 4 == 0 else "with_terms"]()
        note(problems.run(rf, GO_ON | {"maxiter": 2}, **keywords))
    table.row("200 runs, with every kind of term", *sizes[39::40])


if __name__ == "__main__":
    main()
