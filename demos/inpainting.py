"""
Inpainting
==========

Filling a hole in a picture with the shortest edges that fit. It takes your own ``--image`` and
``--mask``.

.. image:: /pictures/inpainting.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The picture is reduced to a few colours, and each is a phase. So the picture becomes a field
# :math:`f` on the simplex, which is known outside the hole :math:`D`. We look for the
# :math:`\varphi` on the simplex that minimises
#
# .. math::
#
#    j(\varphi) = \frac12 \int_{\Omega \setminus D} |\varphi - f|^2
#    + s \, |\nabla(\varphi - f)|^2 \,dx + \gamma \int_\Omega
#    \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - |\varphi|^2}{2\varepsilon} \,dx.
#
# The misfit is in the :math:`L^2` norm for :math:`s = 0`, and in the :math:`H^1` norm for
# :math:`s = 1`. In the hole, only the interface energy acts, and it measures the length of the
# edges. There is no state equation. The built-in picture and all constants are this project's own.

import argparse
import warnings
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from PIL import ExifTags, Image, ImageOps

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau

parser = argparse.ArgumentParser(
    description="Inpainting: filling a hole in a picture with the shortest edges that fit."
)
parser.add_argument("--image", type=Path, help="your own picture, such as a PNG or a JPEG")
parser.add_argument("--mask", type=Path, help="a picture that is white on the hole")
parser.add_argument("--phases", type=int, choices=range(2, 9), default=3, help="colours")
parser.add_argument("--fidelity", choices=["L2", "H1"], default="L2")
parser.add_argument("--quick", action="store_true", help="use a small built-in picture")
parser.add_argument("--output", type=Path, default=Path("output/inpainting"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# Reading a picture
# -----------------
# This part has no mathematics, and you can skip to the next. The hole is where the mask is bright,
# and where the picture is transparent or holds no finite number.
#
# Floating-point and 32-bit files do not say which value is white. We take a usual one, such as 1,
# 255 or 65535, if the values fit it and are not all nearly black. Otherwise we stretch them to the
# range from black to white, as we do for every mask of more than 8 bits.

MOST_PIXELS = 512 * 512


def deep_grey(picture, values, is_mask):
    """Scale a grey picture of more than 8 bits to [0, 1]. Pillow's conversion would clip it."""
    tags = getattr(picture, "tag_v2", {})
    bits = tags.get(ExifTags.Base.BitsPerSample, [16])[0]
    is_signed = tags.get(ExifTags.Base.SampleFormat, [1])[0] == 2
    largest = 2 ** (bits - is_signed) - 1
    if picture.mode == "I" and tags and not is_signed:
        values = values.view(np.uint32)  # Pillow reads these as signed.
    opaque = np.isfinite(values) & (values != picture.info.get("transparency"))
    grey = np.where(opaque, values, 0).astype(float)
    black, white = min(grey.min(), 0), max(grey.max(), 0)
    usual = [1, 255, 65535] if picture.mode == "F" else [1, 255, min(65535, largest), largest]
    # Resampling overshoots a little, at both ends.
    fitting = [top for top in usual if -0.1 * top <= black and top / 16 < white <= 1.1 * top]
    if bits <= 16 and picture.mode != "F" and not is_signed and white > 255:
        fitting = [largest]
    if fitting and not is_mask:
        black, white = 0, fitting[0]
    grey = np.clip((grey - black) / (white - black or 1), 0, 1)
    if tags.get(ExifTags.Base.PhotometricInterpretation) == 0:  # In such a TIFF, 0 is white.
        grey = 1 - grey
    return np.dstack([grey, grey, grey, opaque])


def read_picture(path, is_mask=False):
    """Return red, green, blue and opacity in [0, 1], upright, with one row for each line."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
            if picture.width * picture.height > MOST_PIXELS:
                raise Image.DecompressionBombError
            upright = ImageOps.exif_transpose(picture)
            if upright.mode.startswith(("I", "F")):
                return deep_grey(picture, np.asarray(upright), is_mask)
            return np.asarray(upright.convert("RGBA")) / 255
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} is too large to mesh with one node for each pixel. Crop it around the hole, "
            f"or scale it down, to at most {MOST_PIXELS:,} pixels."
        ) from None
    except (OSError, SyntaxError) as error:
        raise ValueError(f"{path} cannot be read as a picture: {error}") from None


def read_inputs(image, mask):
    """Return the colours, and which pixels are missing."""
    picture = read_picture(image)
    hole = picture[..., 3] < 0.5
    if mask is not None:
        marks = read_picture(mask, is_mask=True)
        if marks.shape != picture.shape:
            sizes = [f"{array.shape[1]} × {array.shape[0]}" for array in (marks, picture)]
            raise ValueError(
                f"The mask has {sizes[0]} pixels, but the picture has {sizes[1]}, both after any "
                "rotation by EXIF. Draw the mask on a copy of the picture."
            )
        hole |= marks[..., :3].max(axis=2) * marks[..., 3] > 0.5
    if hole.all() or not hole.any() or min(hole.shape) < 2:
        raise ValueError(
            "The hole must cover part of a picture of at least 2 × 2 pixels, but it covers "
            f"{hole.sum()} of {hole.size}. Give a --mask that is white on the hole alone."
        )
    return picture[..., :3], hole


outputs = [(args.output / name).resolve() for name in ("filled.png", "design.png")]
if args.mask and not args.image:
    parser.error("--mask needs the --image that it belongs to")
if any(path and path.resolve() in outputs for path in (args.image, args.mask)):
    parser.error("the results would overwrite your picture: give another --output")

# %%
# Without ``--image``, we take slanted stripes with a hole across them.

if args.image:
    try:
        picture, hole = read_inputs(args.image, args.mask)
    except ValueError as error:
        parser.error(str(error))
else:
    size = 40 if args.quick else 128
    y, x = np.mgrid[:size, :size] / size
    inks = np.array([[0.12, 0.16, 0.27], [0.95, 0.93, 0.88], [0.88, 0.54, 0.24], [0.3, 0.6, 0.55]])
    picture = inks[np.floor(4 * y + 0.4 * np.sin(4 * x)).astype(int) % min(args.phases, 4)]
    hole = (np.abs(x - 0.4) < 0.06) & (np.abs(y - 0.5) < 0.42)

# %%
# From pixels to phases
# ---------------------
# The palette holds the main colours outside the hole, and at least two. Each pixel gets the label
# of the nearest one.

outside = Image.fromarray(np.rint(255 * picture[~hole][None]).astype(np.uint8))
reduced = outside.quantize(args.phases, Image.Quantize.MAXCOVERAGE, kmeans=1)
palette = np.reshape(reduced.getpalette(), (-1, 3))[np.unique(reduced)] / 255
phases = max(len(palette), 2)
palette = np.resize(palette, (phases, 3))
labels = np.linalg.norm(picture[:, :, None] - palette, axis=3).argmin(axis=2)

# %%
# The mesh has one node for each pixel, so lengths are in pixels. Each rank finds the pixels of its
# nodes from their coordinates. ``given`` is :math:`f`, with an even mixture in the hole, and
# ``known`` is 1 on the cells that have no corner in the hole.

height, width = hole.shape
mesh = RectangleMesh(width - 1, height - 1, width - 1, height - 1, quadrilateral=True)
columns, lines = np.rint(mesh.coordinates.dat.data_ro).astype(int).T
pixels = (height - 1 - lines, columns)
V = VectorFunctionSpace(mesh, "CG", 1, dim=phases)
given, missing = Function(V), Function(FunctionSpace(mesh, "CG", 1))
given.dat.data[:] = np.where(hole[pixels][:, None], 1 / phases, np.eye(phases)[labels[pixels]])
missing.dat.data[:] = hole[pixels]
known = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(lt(missing, 0.1), 1, 0))

# %%
# One stage
# ---------
# The metric is the convex part of :math:`j`. With :math:`\chi` for ``known``, its weights vary in
# space:
#
# .. math::
#
#    m(p, y) = \int_\Omega (\gamma\varepsilon + s \chi) \, \nabla p : \nabla y
#    + \chi \, p \cdot y \,dx.
#
# As :math:`j` is quadratic, a parabola finds the best step along each direction. That is the exact
# line search.

GAMMA = 0.05
slopes = Constant(1.0 if args.fidelity == "H1" else 0.0)


def build(mesh, start, eps):
    phi = Function(V, name="phases").interpolate(start)
    miss = phi - given
    misfit = known * (inner(miss, miss) + slopes * inner(grad(miss), grad(miss))) / 2
    j = assemble((misfit + GAMMA * ginzburg_landau(phi, Constant(eps))) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), None, vmpt.Simplex())
    base = vmpt.H1(Constant(GAMMA * eps) + slopes * known, l2=known)
    return vmpt.VMPTSolver(problem, {"line_search": "exact"}, metric=vmpt.LBFGS(base))


# %%
# The stages
# ----------
# A wide interface first lets edges meet across the hole. A thin one then sharpens them.

stages = [vmpt.Stage(eps=eps) for eps in (8.0, 3.0, 1.0)]
result = vmpt.continuation(build, mesh, stages, start=given, options={"rtol": 1e-4})

# %%
# The result
# ----------
# The phases mix the palette's colours. Only the hole is painted, and all other pixels stay as they
# were. ``filled.png`` is the new picture, and ``design.png`` shows it beside the old one.

painted = np.zeros_like(picture)
painted[pixels] = result.control.dat.data_ro @ palette
filled = np.where(hole[..., None], COMM_WORLD.allreduce(painted), picture)
VTKFile(args.output / "design.pvd").write(result.control)
if COMM_WORLD.rank == 0:
    both = np.hstack(
        [np.where(hole[..., None], 0.6, picture), np.ones_like(picture[:, :4]), filled]
    )
    for path, colours in zip(outputs, (filled, both), strict=True):
        Image.fromarray(np.rint(255 * colours).astype(np.uint8)).save(path)

# sphinx_gallery_thumbnail_path = "pictures/inpainting.png"
