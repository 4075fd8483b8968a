"""Copies and compares the values of functions, without any symbolic work."""

import firedrake as fd
import numpy as np

from ..linalg.layout import Array


def copy_values(target: fd.Function | fd.Constant, source: fd.Function | fd.Constant) -> None:
    """Do what ``target.assign(source)`` does, without its cost in symbolic work."""
    if isinstance(target, fd.Constant):
        target.dat.data_wo[...] = source.dat.data_ro
        return
    for ours, theirs in zip(target.dat, source.dat, strict=True):
        ours.data_wo[...] = theirs.data_ro


def add_multiple(
    target: fd.Function | fd.Cofunction, factor: float, source: fd.Function | fd.Cofunction
) -> None:
    for ours, theirs in zip(target.dat, source.dat, strict=True):
        ours.data[...] += theirs.data_ro if factor == 1 else factor * theirs.data_ro


def same_values(left: fd.Function | fd.Constant, right: fd.Function | fd.Constant) -> bool:
    """Compare this rank's entries."""
    if isinstance(left, fd.Constant):
        return bool(np.array_equal(left.values(), right.values()))
    pairs = zip(left.dat, right.dat, strict=True)
    return all(np.array_equal(ours.data_ro, theirs.data_ro) for ours, theirs in pairs)


def duplicate(function: fd.Function) -> fd.Function:
    twin = type(function)(function.function_space())
    copy_values(twin, function)
    return twin


def entries(function: fd.Function | fd.Cofunction) -> Array:
    """Return the entries that this rank owns, as a new array."""
    with function.dat.vec_ro as vector:
        return np.array(vector.array_r)


def norm(function: fd.Function | fd.Cofunction) -> float:
    """Return the ℓ² norm. ``dat.norm`` generates a kernel, and is missing in the Real space."""
    with function.dat.vec_ro as vector:
        return float(vector.norm())
