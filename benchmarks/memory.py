"""Resident memory over 500 iterations, and over 100 calls in a row."""

from harness import GO_ON, Table, megabytes, problems

import firedrake_vmpt as vmpt


def main():
    table = Table("Megabytes on the first rank", "after", *(f"{k}/5 of them" for k in range(1, 6)))
    beam, sizes = problems.cantilever(32), []
    options = GO_ON | {"maxiter": 500, "lambda_max": 1e-3}
    note = lambda _: sizes.append(round(megabytes("VmRSS")))
    problems.run(beam.rf, options, metric=vmpt.LBFGS(beam.base), callback=note, **beam.limits)
    table.row("500 iterations", *sizes[99::100])
    sizes.clear()
    for _ in range(100):
        note(problems.run(beam.rf, GO_ON | {"maxiter": 1}, **beam.limits))
    table.row("100 calls", *sizes[19::20])


if __name__ == "__main__":
    main()
