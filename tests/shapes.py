"""Shape problems with known answers, for the tests and the benchmarks."""

from types import SimpleNamespace

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping

import firedrake_vmpt as vmpt


def moved(mesh):
    """Tape the move of a mesh, and return its control."""
    move = Function(mesh.coordinates.function_space(), name="move")
    control = Control(move)
    mesh.coordinates.assign(mesh.coordinates + move)
    return control


def ellipse(mesh, axes=(2, 0.25)):
    """j = ∫ |x|² - 1, which is least on the unit ball."""
    mesh.coordinates.dat.data[:] *= axes
    with taping():
        control, x = moved(mesh), SpatialCoordinate(mesh)
        return ReducedFunctional(assemble((inner(x, x) - 1) * dx), control)


def ring(n):
    """Return cells between the radii 0.5 and 3, which have the markers 1 and 2."""
    band = PeriodicRectangleMesh(n // 4, n, 1, 2 * pi, direction="y")
    radius, angle = SpatialCoordinate(band)
    position = 0.5 * 6**radius * as_vector([cos(angle), sin(angle)])
    return Mesh(Function(VectorFunctionSpace(band, "CG", 1)).interpolate(position))


def pironneau(mesh):
    """The power that Stokes flow dissipates around an obstacle of a given area and centroid."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (u, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q) * dx
    bcs = [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(0), Constant([1, 0]), 2)]
    with taping():
        control, flow = moved(mesh), split(w)[0]
        solve(a == inner(Constant([0, 0]), v) * dx, w, bcs)
        rf = ReducedFunctional(assemble(inner(grad(flow), grad(flow)) * dx), control)
        moments = [assemble(term * dx(mesh)) for term in (1, *SpatialCoordinate(mesh))]
    limits = [vmpt.Limit(ReducedFunctional(moment, control), float(moment)) for moment in moments]
    return SimpleNamespace(rf=rf, constraints=[vmpt.Fixed(0, 2), *limits])


def boundary_points(mesh, marker="on_boundary"):
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, marker).nodes
    own = mesh.coordinates.dat.data_ro
    return np.concatenate(mesh.comm.allgather(own[nodes[nodes < len(own)]]))


def end_angle(mesh):
    """Return the angle in degrees at the obstacle's right end."""
    points = boundary_points(mesh, 1)
    edges = points - points[points[:, 0].argmax()]
    a, b = edges[np.argsort(np.linalg.norm(edges, axis=1))[1:3]]
    return np.degrees(np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b)))
