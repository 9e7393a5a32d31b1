"""The recipes in docs/code.md, as they stand there, and its walks through the files."""

import os
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import ROOT, approx
from .references import DEVICES

PAGE = (ROOT / "docs" / "code.md").read_text()
# Wide enough for the DMI to tilt a moving wall.
STRIP = DEVICES["wall"][0].replace(
    size=(192e-9, 72e-9), thickness=1e-9, cells=(48, 18, 1), damping=0.3, dmi=0.4e-3, ranges={"Bz": (-0.03, 0.03)}
)
DRIVES = dd.Drive(bz=dd.Sine(0, 6e-3, 2e8)), dd.Drive(bz=dd.Sine(0, 25e-3, 1e9))
TIMES = np.linspace(0, 2e-9, 5)


def section(title):
    return PAGE.split(f"## {title}\n")[1].split("\n## ")[0]


@pytest.mark.parametrize(("title", "folder"), [("One `derive`", "extraction"), ("One `predict`", "dynamics")])
def test_a_walk_fits_on_a_screen_and_names_what_is_in_the_files(title, folder):
    places = re.findall(r"`(\w+)` in `([\w./]+\.py)`", section(title))
    assert len(section(title).splitlines()) <= 24 and len(places) > 8
    for name, file in places:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "ddtea_jax" / folder / file).read_text()), (name, file)


def apply_diffs(text, folder):
    """Each hunk's old lines, with its context, must stand once in their file. Returns the files."""
    diffs = "".join(re.findall(r"```diff\n(.*?)```", text, re.DOTALL))
    files = re.findall(r"^--- (\S+)\n(.*?)(?=^--- |\Z)", diffs, re.DOTALL | re.MULTILINE)
    for name, hunks in files:
        source = (folder / name).read_text()
        for hunk in hunks.split("@@\n"):
            old, new = ("\n".join(line[1:] for line in hunk.splitlines() if line[:1] != sign) for sign in "+-")
            assert source.count(old) == 1, old
            source = source.replace(old, new)
        (folder / name).write_text(source)
    return [name for name, _ in files]


def run_with_the_new_input(code, folder):
    shutil.copytree(ROOT / "ddtea_jax", folder / "ddtea_jax", ignore=shutil.ignore_patterns("__pycache__"))
    assert len(apply_diffs(section("Adding an input"), folder)) == 4
    (folder / "drive.csv").write_text("t (ns),Gx (mT/µm)\n0,0\n0.5,-150\n2,-150\n", encoding="utf-8")
    start = "import numpy as np, pytest, ddtea_jax as dd\ndrive, _ = dd.load_drive('drive.csv')\n"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    subprocess.run([sys.executable, "-c", start + code], cwd=folder, env=environment, check=True)


def test_the_new_input_is_read_from_a_file_and_mumaxplus_does_not_drop_it(tmp_path):
    code = """
from ddtea_jax.micromagnetics.mumaxplus_backend import MumaxPlusBackend
assert drive.gx(1e-9) == pytest.approx(-1.5e5)
device = dd.Device.permalloy_disc().replace(ranges={"Gx": (-2e5, 2e5)})
with pytest.raises(dd.DDTEAError, match="cannot apply Gx"):
    MumaxPlusBackend(device, device.grid, drive, {})
"""
    run_with_the_new_input(code, tmp_path)


@pytest.mark.wide
def test_the_new_input_drives_a_wall_as_its_field_at_the_wall_does(tmp_path):
    code = """
from tests.references import DEVICES
ranges = {"Gx": (-2e5, 2e5), "Bz": (-0.01, 0.01)}
device = DEVICES["wall"][0].replace(size=(160e-9, 24e-9), cells=(40, 6, 1), damping=0.3, ranges=ranges)
dd.save_model(dd.derive(device, texture=dd.Wall()), "wall.json")
model = dd.load_model("wall.json")

# Where Bz + Gx x vanishes only the ends act on the wall, and they are weak beside the gradient.
x = float(model.steady_state(dd.Drive(bz=3e-3, gx=-1.5e5)).centre["x"])
ends = 1e-3 / float(model.steady_state(dd.Drive(bz=1e-3)).centre["x"])
assert ends < 0.5e5 and x == pytest.approx(3e-3 / (1.5e5 + ends), rel=0.1, abs=0)

run = dd.simulate(device, dd.Drive(bz=dd.Ramp(0, 4e-3, 1e-9), gx=drive.gx), duration=2e-9, texture=dd.Wall())
# The gradient shortens the path by a quarter. Under Bz alone the error is as large, and four times less on 2 nm cells.
assert dd.validate(model, run.track, skip=0).errors["x"] < 0.02 * np.ptp(run.table["x"])
"""
    run_with_the_new_input(code, tmp_path)


@pytest.fixture(scope="module")
def tilted_wall():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", section("Adding a texture"), re.DOTALL)[1], scope)
    return scope["TiltedWall"]()


@pytest.fixture(scope="module")
def in_three(tilted_wall, made_once):
    def write(path):
        dd.save_model(dd.derive(STRIP, texture=tilted_wall), path)

    return dd.load_model(made_once("tilted.json", write))


@pytest.mark.wide
def test_a_wall_in_three_coordinates_follows_the_solver_better_than_one_in_two(tilted_wall, in_three):
    """In two coordinates the tilt goes soft at some angles, and the response there must not spoil the rest."""
    in_two = dd.derive(STRIP, texture=dd.Wall())
    run = dd.simulate(STRIP, DRIVES[0], duration=5e-9, texture=tilted_wall)
    three, two = (dd.validate(model, run.track, skip=0).errors for model in (in_three, in_two))
    assert three["x"] < two["x"] / 2 and three["angle"] < 1e-3
    assert two["x"] < 0.002 * np.ptp(run.table["x"]) and three["tilt"] < 0.02 * np.ptp(run.table["tilt"])


@pytest.mark.slow
def test_three_coordinates_give_the_same_by_every_route(in_three):
    def end(amplitude, **options):
        path = dd.predict(in_three, dd.Drive(bz=dd.Sine(0, amplitude, 2e8)), TIMES, **options)
        return jax.numpy.stack([path.x[-1] * 1e9, path.further["tilt"][-1]])

    adaptive = end(6e-3)
    assert end(6e-3, step=0.1e-9) == approx(adaptive, rel=1e-4)
    assert end(6e-3, temperature=0.0) == approx(adaptive, rel=1e-4)
    assert jax.jacrev(end)(6e-3) == approx((end(6.01e-3) - end(5.99e-3)) / 2e-5, rel=1e-3)
    settled = dd.predict(in_three, dd.Drive(bz=0.5e-3), [0, 500e-9], start=(0, np.pi, 0))
    assert in_three.steady_state(dd.Drive(bz=0.5e-3)).centre["x"] == approx(settled.x[-1], rel=1e-3)


@pytest.mark.slow
def test_where_the_tilt_hardly_matters_both_models_are_good(tilted_wall):
    narrow = STRIP.replace(size=(192e-9, 48e-9), cells=(48, 12, 1), dmi=0.5e-3)
    models = [dd.derive(narrow, texture=texture) for texture in (tilted_wall, dd.Wall())]
    for drive in DRIVES:
        track = dd.simulate(narrow, drive, duration=5e-9, texture=tilted_wall).track
        errors = [dd.validate(model, track, skip=0).errors["x"] for model in models]
        assert max(errors) < 0.1e-9
