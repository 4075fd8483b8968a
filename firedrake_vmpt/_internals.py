"""Every use of a private name of Firedrake, outside the tape."""

import firedrake as fd
import numpy as np
import ufl


def riesz_inner_product(riesz_map: fd.RieszMap) -> ufl.Form | str:
    """Return the form of a ``RieszMap``, or "l2"."""
    return riesz_map._inner_product


def parent_cells(cloud: fd.MeshGeometry) -> np.ndarray:
    """Return the numbers of the cells that hold this rank's points of a ``VertexOnlyMesh``."""
    return cloud.topology.cell_parent_cell_list[: cloud.cell_set.size]
