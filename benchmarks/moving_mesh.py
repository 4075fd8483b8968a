"""Shape problems under refinement, at default settings."""

from firedrake import UnitDiskMesh, pi
from harness import Table, problems

from shapes import ellipse, end_angle, pironneau, ring


def main():
    table = Table("A thin ellipse", "cells", "iterations", "j + π/2", "quality")
    for level in (2, 3, 4, 5):
        result = problems.run(ellipse(mesh := UnitDiskMesh(level)))
        error = result.objective + pi / 2
        table.row(mesh.num_cells(), result.iterations, error, result.mesh_quality)
    table = Table("Pironneau's obstacle", "cells", "iterations", "j", "end angle", "quality")
    for n in (48, 96, 192):
        flow = pironneau(mesh := ring(n))
        result = problems.run(flow.rf, constraints=flow.constraints)
        value = f"{result.objective:.4f}"
        table.row(mesh.num_cells(), result.iterations, value, end_angle(mesh), result.mesh_quality)


if __name__ == "__main__":
    main()
