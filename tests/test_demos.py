"""Each demo at its quick size: feasible, stationary, and physically sensible."""

import importlib

import inpainting
import numpy as np
import pytest
from firedrake import *
from optimality import gathered, mean
from PIL import Image
from problems import CANTILEVER_OPTIMA

import firedrake_vmpt as vmpt


def run_demo(name, folder, *arguments, bounds=(0, 1), violation=1e-11):
    """Run a demo, check what all have in common, and return what its ``main`` returns."""
    outcome = importlib.import_module(name).main(["--quick", "--output", str(folder), *arguments])
    result = outcome[0] if isinstance(outcome, tuple) else outcome
    assert result.reason is vmpt.Reason.CONVERGED
    assert result.stationarity < 0.1 * max(record.stationarity for record in result.history)
    values = gathered(result.control)
    assert bounds[0] <= values.min() and values.max() <= bounds[1]
    assert values.ndim == 1 or np.abs(values.sum(axis=1) - 1).max() < 1e-12
    assert all(miss is None or np.max(miss) < violation for miss in result.violations)
    COMM_WORLD.barrier()
    assert (folder / "design.pvd").exists()
    with Image.open(folder / "design.png") as picture:
        assert np.asarray(picture).std() > 10
    return outcome


def average(function, condition):
    inside, measure = conditional(condition, 1, 0), dx(degree=2)
    return assemble(function * inside * measure) / assemble(inside * measure)


def position(function):
    return SpatialCoordinate(function.function_space().mesh())


both = pytest.mark.parallel([1, 2])


@both
def test_cantilever(folder):
    result = run_demo("cantilever", folder, bounds=(-1, 1))
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)
    assert (folder / "convergence.png").exists()


@both
def test_the_stiff_material_carries_more_stress_than_the_soft_one(folder):
    result, stress_squared = run_demo("three_materials", folder)
    shares = result.control
    carried = [assemble(shares[i] * stress_squared * dx) / mean(shares)[i] for i in range(3)]
    assert carried[0] > carried[1] > carried[2]


@both
def test_the_3d_beam_has_flanges_at_the_wall(folder):
    phi = run_demo("beam_3d", folder, bounds=(-1, 1)).control
    x, _, z = position(phi)
    flanges = average(phi, And(lt(x, 0.4), gt(abs(z - 0.5), 0.33)))
    assert flanges > average(phi, And(lt(x, 0.4), lt(abs(z - 0.5), 0.17))) + 0.5


def test_the_jaws_close_on_the_nut(folder):
    _, closing = run_demo("cruncher", folder)
    assert closing > 0.015


@both
def test_the_body_has_less_drag_than_a_disc(folder):
    result, ours, discs = run_demo("drag", folder, bounds=(-1, 1))
    assert ours < 0.85 * discs and mean(result.control) == pytest.approx(0.75)


@both
def test_the_inclusions_are_found(folder):
    _, misclassified = run_demo("inclusion", folder, bounds=(-1, 1))
    assert misclassified < 0.05  # They cover 15% of the square.


@both
@pytest.mark.parametrize("arguments", [("--phases", "2", "--fidelity", "H1"), ("--phases", "3")])
def test_the_hole_is_filled_rightly(folder, arguments):
    _, errors = run_demo("inpainting", folder, *arguments)
    assert np.mean(errors > 0.3) < 0.05


@both
def test_the_source_has_a_flat_top(folder):
    source = run_demo("poisson_control", folder, bounds=(0, 0.8)).control
    x, y = position(source)
    assert average(source, lt((x - 0.5) ** 2 + (y - 0.5) ** 2, 0.02)) == pytest.approx(0.8)


@both
def test_the_two_pipes_join(folder):
    fluid = run_demo("double_pipe", folder).control
    x, y = position(fluid)
    assert average(fluid, And(lt(abs(x - 0.75), 0.1), lt(abs(y - 0.5), 0.08))) > 0.95
    assert mean(fluid) == pytest.approx(1 / 3)


@both
def test_the_brackets_ring_stays_solid(folder):
    density = run_demo("bracket", folder).control
    assert assemble((1 - density) * dx(4)) == 0 and mean(density) == pytest.approx(0.35)


@both
def test_the_mbb_beam_uses_all_its_volume(folder):
    result, volume = run_demo("mbb", folder, violation=0.5e-4)
    assert volume == pytest.approx(0.5, rel=1e-3) and result.objective < 200


def test_the_l_brackets_inner_corner_is_rounded(folder):
    result, density = run_demo("l_bracket", folder, violation=2.9e-4)
    assert result.multipliers[0] > 0 and result.objective < 0.6
    x, y = position(result.control)
    radius, inside_the_bend = sqrt((x - 0.52) ** 2 + (y - 0.45) ** 2), And(lt(x, 0.52), lt(y, 0.45))
    # With a square corner, the arm would fill 39% of this quarter disc.
    assert average(density, And(inside_the_bend, lt(radius, 0.1))) < 0.25
    assert average(density, And(inside_the_bend, lt(abs(radius - 0.16), 0.02))) > 0.8


def halves(mode):
    """A picture that is dark on the left and bright on the right."""
    grey = np.repeat([[40] * 12 + [220] * 12], 16, axis=0)
    if mode == "I;16":
        return Image.fromarray((grey * 257).astype(np.uint16))
    picture = Image.fromarray(grey.astype(np.uint8))
    return picture.quantize(2) if mode == "P" else picture.convert(mode)


def band(size=(24, 16)):
    mask = Image.new("1", size)
    mask.paste(1, (0, 6, 24, 9))
    return mask


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        *((mode, "png") for mode in ("L", "LA", "P", "RGB", "RGBA", "I;16")),
        ("L", "jpg"),
        ("CMYK", "jpg"),
    ],
)
def test_pictures_are_read_in_every_mode(tmp_path, mode, suffix):
    halves(mode).save(tmp_path / f"in.{suffix}")
    colours = inpainting.read_picture(tmp_path / f"in.{suffix}")
    assert colours[8, [2, 21], :3] * 255 == pytest.approx(np.array([[40] * 3, [220] * 3]), abs=4)
    assert np.all(colours[..., 3] == 1)


def test_a_rotated_photo_is_filled_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    halves("RGB").rotate(90, expand=True).save(tmp_path / "in.jpg", exif=exif, quality=95)
    band().save(tmp_path / "mask.png")
    files = ("--image", str(tmp_path / "in.jpg"), "--mask", str(tmp_path / "mask.png"))
    run_demo("inpainting", tmp_path, *files, "--phases", "2")
    with Image.open(tmp_path / "filled.png") as filled:
        assert np.asarray(filled)[7, [3, 20], 0] == pytest.approx([40, 220], abs=8)


def test_transparent_pixels_are_a_hole(tmp_path):
    picture = halves("RGBA")
    picture.putalpha(Image.fromarray(~np.asarray(band())))
    picture.save(tmp_path / "in.png")
    assert np.array_equal(inpainting.read_inputs(tmp_path / "in.png", None)[1], np.asarray(band()))


@pytest.mark.parametrize(
    ("image", "mask", "message"),
    [
        (halves("L"), band((16, 24)), "mask has 16 × 24 pixels, but the picture has 24 × 16"),
        (Image.new("L", (600, 600)), band(), "too large to mesh"),
        (halves("L"), Image.new("L", (24, 16)), "covers 0 of 384"),
        (None, band(), "cannot be read as a picture"),
    ],
)
def test_bad_pictures_are_explained(tmp_path, capsys, image, mask, message):
    image.save(tmp_path / "in.png") if image else (tmp_path / "in.png").write_text("text")
    mask.save(tmp_path / "mask.png")
    with pytest.raises(SystemExit):
        inpainting.main(["--image", str(tmp_path / "in.png"), "--mask", str(tmp_path / "mask.png")])
    assert message in capsys.readouterr().err
