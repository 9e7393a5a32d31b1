import json
import subprocess
import sys

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.cli import app

from .conftest import DATA, SMALL, SMALL_TOML, approx
from .writers import write_ovf

pytestmark = pytest.mark.quick_compilation
DRIVE = "t (ns),J (MA/cm2)\n5,7\n20,8\n20,9\n60,7.5\n"


@pytest.fixture(autouse=True)
def in_a_folder_with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "drive.csv").write_text(DRIVE)
    (tmp_path / "dot.toml").write_text(SMALL_TOML)


@pytest.mark.parametrize("command", [command.name for command in app.registered_commands])
def test_each_command_has_an_example(ddtea, command):
    code, output, _ = ddtea(command, "--help")
    assert code == 0 and f"Example: ddtea {command}" in output


def test_help_needs_no_jax_and_importing_changes_no_setting():
    code = """
import contextlib, sys
from ddtea_jax.cli import main
with contextlib.suppress(SystemExit):
    main(["predict", "--help"])
assert not {"jax", "numpy", "matplotlib"} & set(sys.modules)
import jax, matplotlib, diffrax, optax, ddtea_jax
settings = lambda: (dict(jax.config.values), dict(dict.items(matplotlib.rcParams)))
before = settings()
assert all(getattr(ddtea_jax, name) for name in ddtea_jax.__all__) and settings() == before
"""
    assert subprocess.run([sys.executable, "-c", code], stdout=subprocess.DEVNULL, check=False).returncode == 0


def test_predict_writes_a_row_for_each_of_the_drives(ddtea, model):
    for _ in range(2):  # its own output may be replaced
        assert (
            ddtea(
                "predict",
                "paper",
                "--drive",
                "drive.csv",
                "--start=0,-30e-9",
                "--polarity=-1",
                "--chirality=1",
                "--oersted",
                "-o",
                "out.csv",
            )[0]
            == 0
        )
    track = dd.load_track("out.csv")
    drive = dd.Sequence((7e10, 5e-9), (dd.Ramp(7e10, 8e10, 15e-9), 15e-9), (dd.Ramp(9e10, 7.5e10, 40e-9), 40e-9))
    path = dd.predict(
        model, drive, np.array([5e-9, 20e-9, 60e-9]), s0=0.3, phi0=-np.pi / 2, polarity=-1, chirality=1, oersted=True
    )
    np.testing.assert_allclose([track.x, track.y], np.array([path.x, path.y])[:, [0, 1, 1, 2]], atol=1e-14)
    np.testing.assert_allclose(track.current, [7e10, 8e10, 9e10, 7.5e10])


def test_an_expulsion_is_said_and_leaves_no_made_up_rows(ddtea, tmp_path):
    code, output, errors = ddtea(
        "predict",
        "paper",
        "--drive",
        "drive.csv",
        "--start=70e-9,0",
        "--polarity=-1",
        "--conventional",
        "-o",
        "out.csv",
    )
    assert code == 0 and "left the valid range" in output and "warning" in errors
    assert (tmp_path / "out.csv").read_text().splitlines()[-1] == "6e-08,7.5e+10,nan,nan,nan,nan,nan,nan,nan"
    assert "--polarity=-1" in ddtea("predict", "paper", "--drive", "drive.csv", "-o", "out.csv")[2]


def test_simulate_starts_from_a_files_state_as_it_is(ddtea, tmp_path):
    stored = dd.load_run(DATA / "run_v1.h5")
    write_ovf(tmp_path / "m.ovf", 8e5 * stored.snapshots[-1] * [[[[1]]], [[[1]]], [[[-1]]]], SMALL.grid.cell_size)
    assert ddtea("simulate", "dot.toml", "-o", "runs/run.h5", "--initial", "m.ovf", "--duration", "5e-10")[0] == 0
    facts = json.loads(ddtea("info", "runs/run.h5", "--json")[1])
    run = dd.load_run("runs/run.h5")
    assert (facts["rows"], facts["polarity"], facts["status"]) == (51, -1, "completed") and run.table["J"][0] > 0
    assert run.s[0] == approx(stored.s[stored.snapshot_rows[-1]], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("drive.csv", "csv"), ("dot.toml", "configuration"), ("paper", "model"), (DATA / "run_v1_killed.h5", "run")],
)
def test_info(ddtea, name, kind):
    assert json.loads(ddtea("info", name, "--json")[1])["kind"] == kind
    assert ddtea("info", name)[1].startswith(f"kind: {kind}\n")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("extract nothing.h5 -o m.json", "nothing.h5: no such file"),
        ("extract drive.csv -o m.json", "drive.csv is not a run"),
        ("extract nothing.h5 -o m.json --interpolator qubic", "Did you mean 'cubic'"),
        ("predict dot.toml --drive drive.csv -o out.csv", "not a model"),
        ("predict paper --drive drive.csv --start=20,0 -o out.csv", "in metres"),
        ("predict paper --drive drive.csv -o drive.csv", "both an input and the output"),
        ("predict paper --drive drive.csv -o dot.toml", "dot.toml exists"),
        ("predict paper --drive drive.csv -o dot.toml/out.csv", "dot.toml"),
        ("validate paper drive.csv", "no column for x"),
        ("simulate dot.toml -o run.h5 --backend mumax", "Did you mean 'mumaxplus'"),
        ("import . --config dot.toml -o run.h5", "holds no magnetisation snapshots"),
    ],
)
def test_a_mistake_ends_with_one_message_and_code_2(ddtea, command, message, tmp_path):
    code, _, errors = ddtea(*command.split())
    assert code == 2 and message in errors and errors.count("\n") == 1
    assert (tmp_path / "drive.csv").read_text() == DRIVE and len(list(tmp_path.iterdir())) == 2


def test_the_seed_decides_the_noise(ddtea):
    def last_x(seed):
        options = "--polarity=-1", "--temperature=300", f"--seed={seed}"
        assert ddtea("predict", "paper", "--drive", "drive.csv", "-o", "out.csv", *options)[0] == 0
        return dd.load_track("out.csv").x[-1]

    assert last_x(1) == last_x(1) != last_x(2)
