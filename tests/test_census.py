"""What a magnetisation holds, against drawn textures."""

import json

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.devices.grid import Grid
from ddtea_jax.textures.census import in_words, textures_in

from .conftest import approx
from .writers import FILM, skyrmions, walls, write_folder, write_ovf

GRID = Grid(np.ones((1, 30, 60), bool), (3e-9, 2.5e-9, 1e-9))
X, Y = GRID.positions


@pytest.mark.parametrize("twist", [0, np.pi / 2])
@pytest.mark.parametrize("polarity", [1, -1])
def test_a_skyrmion_has_its_place_size_and_polarity(twist, polarity):
    (found,) = textures_in(-polarity * skyrmions(X, Y, [(13e-9, -4e-9)], 17e-9, twist), GRID)
    assert (found.kind, found.polarity) == ("skyrmion", polarity)
    assert found[1:4] == approx([13e-9, -4e-9, 17e-9], abs=0.1e-9)


@pytest.mark.parametrize(("degrees", "axis"), [(0, "x"), (35, "x"), (90, "y")])
def test_a_wall_has_its_place_width_and_axis_at_any_tilt(degrees, axis):
    across = X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))
    (found,) = textures_in(walls(across, [11e-9], 6e-9), GRID)
    place = 11e-9 / (np.cos(np.radians(degrees)) if axis == "x" else 1)
    assert (found.kind, found.axis, found.polarity) == ("wall", axis, 1)
    assert (getattr(found, axis), found.size) == approx([place, 6e-9], rel=0.04)


def test_several_textures_are_counted_and_thermal_specks_are_not():
    noise = 0.3 * np.random.default_rng(0).standard_normal((3, *X.shape))
    one, pair = walls(X, [0.0]) + noise, skyrmions(X, Y, [(-40e-9, 0), (35e-9, 5e-9)])
    assert [found.kind for found in textures_in(one / np.linalg.norm(one, axis=0), GRID)] == ["wall"]
    assert in_words(textures_in(pair, GRID)) == "2 skyrmions at (-40, 0) nm and (35, 5) nm"
    assert in_words(textures_in(walls(X, [9e-9])[[2, 0, 1]], GRID)) == "one wall in the plane at x = 9 nm"
    assert in_words(textures_in(walls(X, [1.0]), GRID)) == "no texture"


def test_info_names_the_texture_of_each_magnet_in_a_stack(ddtea, tmp_path):
    one = skyrmions(X, Y, [(6e-9, 0)], 20e-9)
    write_ovf(tmp_path / "m.ovf", np.concatenate([one, 0 * one, -one], axis=1), GRID.cell_size)
    facts = json.loads(ddtea("info", tmp_path / "m.ovf", "--json")[1])
    assert [(found["kind"], found["polarity"]) for found in facts["textures"]] == [("skyrmion", -1), ("skyrmion", 1)]


@pytest.mark.parametrize(
    ("name", "x"),
    [("imports/info-skyrmion/neel.ovf", 6), ("imports/info-skyrmion/bloch.ovf", 6), ("public/skyrmion-disk.omf", 0)],
)
def test_info_finds_the_saved_skyrmions(name, x, ddtea, shared):
    facts = json.loads(ddtea("info", shared / name, "--json")[1])
    assert facts["texture"] == f"one skyrmion at ({x}, 0) nm"
    assert (facts["textures"][0]["polarity"], facts["textures"][0]["size"]) == approx([-1, 20e-9], rel=0.01)


def imported(folder, frames, texture):
    write_folder(folder, "mumax3", 1e-10 * np.arange(len(frames)), frames, FILM.grid.cell_size)
    return dd.import_run(folder, FILM, drive=0.0, texture=texture)


def test_the_tracker_refuses_what_it_would_misplace(tmp_path):
    x, y = FILM.grid.positions
    cases = {
        "2 skyrmions at": (skyrmions(x, y, [(-28e-9, 0), (28e-9, 0)], 10e-9), dd.Skyrmion()),
        "2 walls at x = -20 nm and x = 30 nm": (walls(x, [-20e-9, 30e-9]), dd.Wall()),
        "must run along x": (walls(y, [5e-9]), dd.Wall()),
        "one skyrmion .* no wall": (skyrmions(x, y, [(9e-9, 0)]), dd.Wall()),
    }
    for number, (reason, (m, texture)) in enumerate(cases.items()):
        with pytest.raises(dd.DDTEAError, match=reason):
            imported(tmp_path / str(number), [m, m], texture)
    with pytest.warns(dd.DDTEAWarning, match=r"No frame holds a vortex.*one skyrmion at \(9, 0\) nm"):
        imported(tmp_path / "unnamed", [m, m], None)


def test_a_track_ends_where_a_second_texture_appears(tmp_path):
    x = FILM.grid.positions[0]
    with pytest.warns(dd.DDTEAWarning, match="At t = 2e-10 s the dot holds 2 walls"):
        run = imported(
            tmp_path / "out", [walls(x, places) for places in ([-20e-9], [-15e-9], [-10e-9, 35e-9])], dd.Wall()
        )
    assert run.track.x == approx([-20e-9, -15e-9], abs=0.01e-9) and np.isnan(run.table["x"][2])


def test_a_wall_that_leaves_through_a_corner_does_not_move_along_y(tmp_path):
    x, y = FILM.grid.positions
    cornered = walls(0.4 * x + 0.92 * y, [36e-9])
    assert textures_in(cornered, FILM.grid)[0].axis == "y"
    assert imported(tmp_path / "out", [walls(x, [30e-9]), cornered], dd.Wall()).table["polarity"].tolist() == [1, 1]
