"""The speed-up on 2 ranks, over the first iterations of the 3D beam with multigrid."""

import argparse
import os
import subprocess
import sys

from firedrake import BoxMesh, PETSc
from harness import GO_ON, Table, problems, timed

from _set_up import set_up


def seconds_for(n, iterations):
    beam_3d, mesh = set_up("beam_3d", "--quick"), BoxMesh(2 * n, n, n, 2, 1, 1)
    with problems.taping():
        solver = beam_3d.build(mesh, beam_3d.MEAN, eps=0.04)
    solver.parameters = GO_ON | {"disp": False, "maxiter": iterations}
    return timed(solver.solve)[1], solver.result.objective


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inner", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().inner:
        seconds_for(4, 1)  # Compile the kernels.
        PETSc.Sys.Print(*seconds_for(26, 6))
        return
    table, serial = (
        Table("115,911 state unknowns, 6 iterations", "ranks", "seconds", "speed-up", "j"),
        None,
    )
    for ranks in (1, 2):
        command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--inner"]
        # os.environ lacks what MPI has since set in this process, which would confuse mpiexec.
        seconds, value = map(float, subprocess.check_output(command, env=os.environ).split()[-2:])
        serial = serial or seconds
        table.row(ranks, seconds, serial / seconds, f"{value:.6f}")


if __name__ == "__main__":
    main()
