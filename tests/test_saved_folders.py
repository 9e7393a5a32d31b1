"""Folders and tables of other solvers, each with a trap that people have met."""

import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import approx
from .test_scripts import said_by


def configured(folder):
    device, _, options = dd.load_config(next(folder.glob("*.toml")))
    return device, options["texture"]


def imported(folder):
    device, texture = configured(folder)
    return said_by(dd.import_run, next(path for path in folder.iterdir() if path.is_dir()), device, texture=texture)


@pytest.fixture(scope="module")
def saved(shared):
    return shared / "imports"


@pytest.fixture(scope="module")
def strip(saved):
    """All these strips are one, but for their drives."""
    device, texture = configured(saved / "sot-as-slonczewski")
    return dd.derive(device.replace(ranges={"Jx": (-3e11, 3e11), "Bz": (-15e-3, 15e-3)}), texture=texture)


def test_a_moving_window(saved):
    run, said = imported(saved / "wall-moving-window")
    assert run.table["x"][[3, 9, 15]] == approx([20.1e-9, 70.3e-9, 120.5e-9], abs=0.1e-9) and "moving window" in said


def test_a_periodic_box(saved):
    run, said = imported(saved / "skyrmion-periodic")
    assert run.table["x"] == approx(57.3 * run.t, abs=0.1e-9) and "periodic boundaries along x" in said


def test_oommfs_zero_of_the_anisotropy_raises_no_alarm_and_hides_none(saved):
    assert imported(saved / "oommf-anisotropy-zero")[1] == ""
    assert "other sign, dmi = -0.0005" in imported(saved / "ubermag-dmi-sign")[1]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("wall-pair", "2 walls at x = -50 nm and x = 20.1 nm"),
        ("wall-along-y", "one wall at y = -19.8 nm.*must run along x"),
        ("wall-in-plane", "Walls in the plane.* not supported yet"),
    ],
)
def test_what_cannot_be_tracked_is_refused(name, reason, saved):
    with pytest.raises(dd.DDTEAError, match=reason):
        imported(saved / name)


@pytest.mark.wide
def test_a_spin_orbit_torque_as_slonczewskis(saved, strip):
    run, said = imported(saved / "sot-as-slonczewski")
    assert "Jx = 1 Jz" in said and dd.validate(strip, run).errors["x"] < 0.1e-9


@pytest.mark.wide
def test_a_wall_in_a_constant_field(saved, strip):
    drive, times = dd.load_drive(saved / "wall-start-in-a-field" / "drive.csv")
    assert dd.predict(strip, drive, times, start="rest").x[-1] == approx(26.2e-9, abs=0.3e-9)
    for name, given in (("wall-start-in-a-field", drive), ("wall-table-constant-field", None)):
        assert (
            dd.validate(strip, dd.load_track(saved / name / "table.txt", strip.device, drive=given)).errors["mz"]
            < 0.008
        )


@pytest.mark.wide
def test_validation_names_ubermags_sign_and_no_missing_coordinate(saved, strip):
    said = said_by(dd.validate, strip, imported(saved / "ubermag-dmi-sign")[0])[1]
    assert said.startswith("The DMI looks like dmi = -0.0005") and "is missing" not in said and "e+02" not in said


@pytest.mark.wide
@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ({"Jx": -1}, "The sign of Jx looks wrong"),
        ({"J": 1}, "The reference's J looks like the model's Jx"),
        ({"Jx": 0.5}, "Jx seems to act with twice its strength"),
        ({"Jx": 1, "Bz": 5e-14}, "Bz does not seem to act"),
    ],
)
def test_validation_names_the_wrong_input(factors, cause, saved, strip):
    table = imported(saved / "sot-as-slonczewski")[0].table
    drive = {name: factor * table["Jx"] for name, factor in factors.items()}
    field = np.outer(drive.pop("Bz", 0 * table["t"]), [0, 0, 1])
    track = dd.Track(table["t"], drive.pop("J", 0), table["x"], None, field, drive | {"angle": table["angle"]})
    assert said_by(dd.validate, strip, track)[1].startswith(cause)


@pytest.mark.slow
def test_mumax3s_position_of_a_skyrmion(saved):
    device, texture = configured(saved / "bubblepos-table")
    model = dd.derive(device, texture=texture, polarity=-1)
    errors = dd.validate(model, dd.load_track(saved / "bubblepos-table" / "table.txt", device)).errors
    assert max(errors["x"], errors["y"]) < 0.1e-9
