"""Against two runs of NIST's OOMMF, a solver that shares no code with ours."""

import json
import tarfile

import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import approx
from .writers import write_folder

# From an independent prototype, on the same sweep, at s = 0.1, 0.4 and 0.7.
REFERENCE = {
    "G": (-2.912e-13, -2.932e-13, -3.040e-13),
    "D_rr": (-4.516e-15, -4.308e-15, -3.877e-15),
    "D_phiphi": (-4.546e-15, -4.762e-15, -5.419e-15),
    "k0": (8.197e-4, 8.548e-4, 9.616e-4),
    "kappa_oe": (8.819e-16, 8.115e-16, 6.439e-16),
    "kappa_st": (2.069e-16, 2.066e-16, 2.065e-16),
}
S = np.array([0.1, 0.4, 0.7])


@pytest.fixture(scope="module")
def run(shared):
    device, drive, _ = dd.load_config(shared / "oommf" / "device.toml")
    return dd.import_run(shared / "oommf" / "sweep.tar.gz", device, drive=drive)


@pytest.fixture(scope="module")
def model(run):
    return dd.extract(run)


def test_the_tracker(shared, run):
    track = dd.load_track(shared / "oommf" / "sweep_track.csv")
    np.testing.assert_allclose([run.table[name][: len(track.t)] for name in "xy"], [track.x, track.y], atol=1e-13)


def test_the_coefficients(model):
    for name, values in REFERENCE.items():
        np.testing.assert_allclose(getattr(model, name)(S), values, rtol=5e-3, err_msg=name)
    assert 0.74 <= model.s_max <= 0.8
    assert model.critical_currents().onset == approx(-6.15e10, rel=5e-3)


def test_the_errors_on_the_validation_run(shared, model, ddtea, tmp_path):
    dd.save_model(model, tmp_path / "model.json")
    code, output, _ = ddtea(
        "validate",
        tmp_path / "model.json",
        shared / "oommf" / "drive_track.csv",
        "--polarity=-1",
        "--chirality=-1",
        "--json",
    )
    result = json.loads(output)
    assert code == 0 and result["status"] == "ok" and result["error_s"] <= 3e-3 and result["error_f"] <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("field", "limit_s", "limit_f"), [(dd.Sine(0, 1e-4, 470e6), 8e-3, 1e-3), (4e-3, 12e-3, 3e-3)])
def test_in_plane_fields_against_our_solver(model, field, limit_s, limit_f):
    reference = dd.simulate(
        model.device, dd.Drive(7.5e10, bx=field), duration=200e-9, polarity=-1, s0=0.3, snapshot_spacing=None
    )
    result = dd.validate(model, reference)
    assert result.error_s <= limit_s and result.error_f <= limit_f


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["mumax3", "mumax+"])
def test_the_sweep_in_other_layouts(layout, shared, run, model, tmp_path):
    with tarfile.open(shared / "oommf" / "sweep.tar.gz") as archive:
        archive.extractall(tmp_path, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    frames = [dd.read_ovf(path) for path in sorted(tmp_path.glob("sweep/*.omf"))]
    table = [run.table[name] for name in ("t", "J", "E_total")]
    write_folder(
        tmp_path / "out",
        layout,
        [f.time for f in frames],
        [f.values / 8e5 for f in frames],
        frames[0].cell_size,
        table=table,
    )
    rewritten = dd.extract(dd.import_run(tmp_path / "out", run.device, drive=run.track.drive))
    for name in REFERENCE:
        np.testing.assert_allclose(getattr(rewritten, name)(S), getattr(model, name)(S), rtol=1e-6, err_msg=name)
