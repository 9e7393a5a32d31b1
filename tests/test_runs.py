"""Runs and models on disk: they survive kills, and open in every later release."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.io.native import checkpoints

from .conftest import DATA, SMALL, SMALL_TOML

DRIVE = dd.Sine(-1.2e11, 2e10, 1e8)


def assert_same_run(a, b):
    for name, column in a.table.items():
        np.testing.assert_array_equal(column, b.table[name], err_msg=name)
    np.testing.assert_array_equal(a.snapshots, b.snapshots)
    np.testing.assert_array_equal(a.snapshot_rows, b.snapshot_rows)


@pytest.mark.parametrize("temperature", [0, pytest.param(300, marks=pytest.mark.slow)])
def test_a_file_cut_anywhere_in_its_journal_opens_and_resumes(temperature, tmp_path, monkeypatch):
    options = {"duration": 2e-9, "s0": 0.3, "temperature": temperature}
    path = tmp_path / "run.h5"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.RunWriter, "merge", lambda self: None)
        whole = dd.simulate(SMALL, DRIVE, path=path, checkpoint_interval=0, **options)
    data, rows = path.read_bytes(), set()
    assert_same_run(whole, in_memory := dd.simulate(SMALL, DRIVE, **options))
    cuts = np.random.default_rng(0).integers(data.index(b"DDTEAJNL"), len(data), 20)
    for number, cut in enumerate(cuts):
        (broken := tmp_path / f"{number}.h5").write_bytes(data[:cut] + bytes(len(data) - cut if number % 2 else 0))
        run = dd.load_run(broken)
        rows.add(len(run.t))
        np.testing.assert_array_equal(run.table["x"], in_memory.table["x"][: len(run.t)])
    assert len(rows) >= 3
    assert_same_run(dd.simulate(SMALL, DRIVE, path=broken, resume=True, **options), in_memory)
    with h5py.File(broken) as plain:
        np.testing.assert_array_equal(plain["snapshots"], in_memory.snapshots)


# As from a terminal, where Ctrl-C is not ignored, and with a limit on the size of files.
LAUNCH = """
import resource, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
from ddtea_jax.cli import main
main(sys.argv[2:])
"""


def start(folder, duration, room=2**31):
    (folder / "dot.toml").write_text(SMALL_TOML + "[drive]\ncurrent_density = -1e11\n")
    command = [
        "simulate",
        "dot.toml",
        "-o",
        "run.h5",
        "--resume",
        "--checkpoint-interval",
        "0",
        "--duration",
        str(duration),
    ]
    quiet = os.environ | {"TF_CPP_MIN_LOG_LEVEL": "3"}  # on some processors XLA's log would fill the unread pipe
    launch = [sys.executable, "-c", LAUNCH, str(room), *command]
    return subprocess.Popen(launch, cwd=folder, env=quiet, stderr=subprocess.PIPE, text=True)


def wait_for_checkpoints(process, path):
    sizes = set()
    while len(sizes) < 3:
        assert process.poll() is None, process.stderr.read()
        sizes.add(path.stat().st_size if path.exists() else 0)
        time.sleep(0.002)


def resume_and_compare(folder):
    duration = dd.load_run(folder / "run.h5").t[-1] + 1e-9
    resumed = dd.simulate(SMALL, -1e11, duration=duration, path=folder / "run.h5", resume=True)
    assert resumed.status == "completed"
    # Other processes made most of it, and their compiled code need not round as this one's does.
    unbroken = dd.simulate(SMALL, -1e11, duration=duration)
    np.testing.assert_array_equal(resumed.t, unbroken.t)
    for name in "xy":
        np.testing.assert_allclose(resumed.table[name], unbroken.table[name], rtol=0, atol=1e-5 * SMALL.radius)
    np.testing.assert_allclose(resumed.snapshots, unbroken.snapshots, atol=1e-4)


@pytest.mark.slow
def test_signals_and_a_full_disk_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    path, rows = tmp_path / "run.h5", [0]
    for number, code in ((signal.SIGKILL, -9), (signal.SIGTERM, -15), (signal.SIGINT, 130)):
        process = start(tmp_path, 1e-6)
        wait_for_checkpoints(process, path)
        with pytest.raises(dd.DDTEAError, match="Another process"):
            dd.simulate(SMALL, path=path, overwrite=True)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1] and process.returncode == code
        rows.append(len(dd.load_run(path).t))
    room = path.stat().st_size + 200_000
    process = start(tmp_path, 1e-6, room)
    assert "disk is full" in process.communicate()[1] and process.returncode == 2
    assert np.all(np.diff([*rows, len(dd.load_run(path).t)]) > 0) and dd.load_run(path).status == "unfinished"
    resume_and_compare(tmp_path)


@pytest.mark.slow
def test_fifty_kills_at_random_moments(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    rows = 0
    for delay in np.random.default_rng(0).uniform(0, 0.06, 50):
        process = start(tmp_path, 1e-6)
        wait_for_checkpoints(process, tmp_path / "run.h5")
        time.sleep(delay)
        process.kill()
        process.communicate()
        assert rows <= (rows := len(dd.load_run(tmp_path / "run.h5").t))
    resume_and_compare(tmp_path)


def test_nothing_overwrites_or_bends_a_run_unasked(model, tmp_path):
    path = shutil.copy(DATA / "run_v1.h5", tmp_path / "run.h5")
    attempts = {
        "exists": [
            lambda: dd.simulate(SMALL, path=path),
            lambda: dd.save_model(model, path),
            lambda: dd.import_run(tmp_path, SMALL, path=path),
        ],
        "damping was 0.01 and is now 0.02": [lambda: dd.simulate(SMALL.replace(damping=0.02), path=path, resume=True)],
        "the drive differs": [lambda: dd.simulate(SMALL, -2e11, path=path, resume=True)],
    }
    for message, calls in attempts.items():
        for call in calls:
            with pytest.raises(dd.DDTEAError, match=message):
                call()
    assert path.read_bytes() == (DATA / "run_v1.h5").read_bytes()


def test_a_failed_write_keeps_the_old_model(model, tmp_path, monkeypatch):
    dd.save_model(model, tmp_path / "model.json")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        dd.save_model(dd.conventional_model(model), tmp_path / "model.json")
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]
    np.testing.assert_array_equal(dd.load_model(tmp_path / "model.json").G.coefficients, model.G.coefficients)


@pytest.mark.parametrize(("name", "status"), [("run_v1.h5", "completed"), ("run_v1_killed.h5", "unfinished")])
def test_runs_of_format_version_1_open_and_resume(name, status, tmp_path):
    run = dd.load_run(DATA / name)
    assert (run.status, len(run.t), run.device, run.polarity, run.chirality) == (status, 51, SMALL, 1, -1)
    np.testing.assert_allclose(dd.track_core(run.snapshots, run.grid).x, run.table["x"][run.snapshot_rows], atol=1e-13)
    longer = dd.simulate(
        SMALL, DRIVE, duration=1e-9, snapshot_spacing=4e-9, path=shutil.copy(DATA / name, tmp_path), resume=True
    )
    np.testing.assert_allclose(longer.s, dd.simulate(SMALL, DRIVE, duration=1e-9, s0=0.3).s, atol=1e-4)


def test_a_model_of_format_version_1_opens_whole(tmp_path):
    model = dd.load_model(DATA / "model_v1.json")
    stored = json.loads((DATA / "model_v1.json").read_text())
    assert (
        model.device == SMALL
        and model.G(0) == stored["coefficients"]["G"][0]
        and len(model.evidence.samples["s"]) > 100
    )
    dd.save_model(model, tmp_path / "again.json")
    assert holds(json.loads((tmp_path / "again.json").read_text()), stored | {"format_version": 3})


def holds(new, old):
    """Whether all that the old document says is in the new one."""
    if isinstance(old, list) and old and isinstance(old[0], dict):
        return len(new) == len(old) and all(map(holds, new, old))
    return all(holds(new[key], value) for key, value in old.items()) if isinstance(old, dict) else new == old


@pytest.mark.parametrize("name", ["model_v2.json", "ellipse_v3.json", "wall_v3.json", "pulse_v3.json"])
def test_models_of_later_format_versions_open_whole(name, tmp_path):
    dd.save_model(dd.load_model(DATA / name), tmp_path / name)
    assert holds(
        json.loads((tmp_path / name).read_text()), json.loads((DATA / name).read_text()) | {"format_version": 3}
    )


def test_maps_of_format_version_2_open_whole(tmp_path):
    dd.save_model(dd.load_model(DATA / "ellipse_v2.json"), tmp_path / "again.json")
    model, stored = dd.load_model(tmp_path / "again.json"), json.loads((DATA / "ellipse_v2.json").read_text())
    for name, spline in stored["maps"].pop("splines").items():
        np.testing.assert_allclose(model.maps.splines[name], spline, rtol=1e-14, err_msg=name)
    for name, values in stored["maps"].items():
        np.testing.assert_array_equal(getattr(model.maps, name), values)
    assert model.evidence.checks == stored["checks"] and model.s_max == stored["s_max"]


def test_a_family_of_format_version_1_opens_whole(tmp_path):
    dd.save_model(dd.load_family(DATA / "family_v1.json"), tmp_path / "again.json")
    new, old = (json.loads(path.read_text()) for path in (tmp_path / "again.json", DATA / "family_v1.json"))
    assert new["nodes"] == old["nodes"]
    assert all(holds(a, b | {"format_version": 3}) for a, b in zip(new["members"], old["members"], strict=True))


def test_a_run_of_format_version_2_opens():
    run = dd.load_run(DATA / "run_v2.h5")
    assert run.device == SMALL.replace(anisotropy=1e4, bias_field=(0, 0, 0.1)) and run.table["E_anisotropy"].all()


def test_newer_and_damaged_files_are_refused_by_name(tmp_path):
    run = shutil.copy(DATA / "run_v1.h5", tmp_path / "a.h5")
    model = tmp_path / "a.json"
    with h5py.File(run, "r+") as file:
        del file["table/t"]
        file.create_dataset("table/t", (10**11,), "f8", chunks=(1000,))
    with pytest.raises(dd.DDTEAError, match=r"a\.h5 is truncated or damaged"):
        dd.load_run(run)
    with h5py.File(run, "r+") as file:
        file.attrs["format_version"] = 99
    text = (DATA / "model_v1.json").read_text()
    model.write_text(text.replace('"format_version": 1', '"format_version": 99'))
    for load, path in ((dd.load_run, run), (dd.load_model, model)):
        with pytest.raises(dd.DDTEAError, match=rf"{path.name} has .* format version 99.*Upgrade"):
            load(path)
        path.write_bytes(path.read_bytes()[:3000])
        with pytest.raises(dd.DDTEAError, match=rf"{path.name} is truncated"):
            load(path)
    model.write_text(text.replace('"k0": [', '"k0": [NaN, '))
    with pytest.raises(dd.DDTEAError, match=r"a\.json is damaged"):
        dd.load_model(model)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"radius": 100}, {}, "radius must be in metres"),
        ({"spin_polarization": 20}, {}, "20 % is 0.2"),
        ({"dampign": 0.1}, {}, "Did you mean 'damping'"),
        ({"cells": (12, 12, 1)}, {}, "too coarse for the vortex core"),
        ({}, {"drive": -1e10}, "too weak to sustain gyration"),
        ({}, {"drive": 2e11}, "wrong sign"),
        ({}, {"drive": -10.5}, "1 MA/cm² is 1e10"),
        ({"polarizer": (1, 0, 0)}, {"drive": "ramp"}, "No current can sustain"),
        ({}, {"drive": DRIVE}, "needs a duration"),
        ({}, {"duration": 100}, "100 ns is 100e-9"),
        ({}, {"initial": np.ones((3, 1, 5, 5))}, "Make them equal"),
    ],
)
@pytest.mark.filterwarnings("ignore:The current density J is at most")
def test_bad_parameters_are_named(changes, options, message):
    with pytest.raises(dd.DDTEAError, match=message):
        dd.simulate(SMALL.replace(**changes), **options)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it lists open files as Linux does")
def test_runs_merge_and_resume_where_an_open_file_cannot_be_replaced(tmp_path, monkeypatch):
    """As on Windows."""
    replace, path = os.replace, tmp_path / "run.h5"

    def only_if_closed(source, target):
        held = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        if str(target) in held or str(target) in Path("/proc/self/maps").read_text():
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", only_if_closed)
    for duration in (0.3e-9, 0.6e-9):
        dd.simulate(SMALL, -2e11, duration=duration, path=path, resume=True, checkpoint_interval=0)
        assert b"DDTEAJNL" not in path.read_bytes()
    held = dd.load_run(path)
    with pytest.warns(dd.DDTEAWarning, match="open elsewhere"):
        longer = dd.simulate(SMALL, -2e11, duration=0.9e-9, path=path, resume=True)
    assert len(longer.t) == len(held.t) + 30


def test_a_run_that_ends_just_after_losing_its_texture_is_not_completed(sweep):
    start = np.asarray(sweep.snapshots[-1])
    run = dd.simulate(SMALL, dd.Drive(sweep.table["J"][-1], bx=0.2), duration=0.5e-9, initial=start)
    assert run.table["polarity"][0] != 0 and run.table["polarity"][-1] == 0 and run.status == "texture lost"
