"""From the small disc's sweep to models, by every way in. These share one simulation, and so one file."""

import contextlib
import shutil

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.extraction.fits.even import fit_even
from ddtea_jax.extraction.projection.samples import Samples
from ddtea_jax.manifold.manifold import vortex_snapshots

from .conftest import SMALL, SMALL_TOML, approx
from .writers import write_folder

NAMES = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st")


def changed(run, **parts):
    return dd.Run(**vars(run) | parts)


def assert_same_coefficients(a, b, rtol, names=NAMES):
    s = np.array([0.2, 0.35, 0.5])
    for name in names:
        np.testing.assert_allclose(getattr(a, name)(s), getattr(b, name)(s), rtol=rtol, err_msg=name)


def test_the_sweep_picks_a_current_that_ends_the_vortex(sweep):
    assert sweep.status in ("expulsion", "core reversal")
    assert sweep.s[0] == approx(0.03, abs=0.002) and (sweep.polarity, sweep.chirality) == (1, -1)
    np.testing.assert_allclose(np.diff(sweep.t), 1e-11)


def test_the_model_predicts_an_unseen_drive_at_the_other_polarity_and_chirality(small_model):
    onset = float(small_model.critical_currents(polarity=-1).onset)
    drive = dd.composite_drive(1.1 * onset, 0.15 * onset, 40e-9)
    reference = dd.simulate(SMALL, drive, duration=40e-9, polarity=-1, chirality=1, s0=0.35, snapshot_spacing=None)
    ours = dd.validate(small_model, reference)
    with pytest.warns(dd.DDTEAWarning, match="does not follow"):
        conventional = dd.validate(dd.conventional_model(small_model), reference)
    assert ours.error_s < 0.005 and ours.error_f < 0.002
    assert conventional.error_s > 10 * ours.error_s


@pytest.mark.slow
def test_the_fields_deformation_explains_most_of_what_the_zeeman_term_misses(small_model):
    drive = dd.Drive(1.15 * small_model.critical_currents(polarity=-1).onset, by=7e-3)
    reference = dd.simulate(SMALL, drive, duration=30e-9, polarity=-1, chirality=1, s0=0.35, snapshot_spacing=None)
    nothing = dict.fromkeys(("chi_rr", "chi_phiphi"), dd.EvenPolynomial([0.0]))
    full, zeeman_only = (dd.validate(one, reference) for one in (small_model, dd.Model(**vars(small_model) | nothing)))
    assert full.error_f < 0.3 * zeeman_only.error_f and full.error_s < 0.005


@pytest.mark.slow
def test_lambda_and_the_field_like_torque_hold_for_both_polarities():
    device = SMALL.replace(slonczewski_lambda=2.0, epsilon_prime=0.1)
    model = dd.extract(dd.simulate(device))
    current = 1.2 * float(model.critical_currents(polarity=-1).onset)
    reference = dd.simulate(device, current, duration=30e-9, polarity=-1, s0=0.3, snapshot_spacing=None)
    result = dd.validate(model, reference)
    assert result.error_s < 0.01 and result.error_f < 0.002


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"polarizer": (0, 0, -1)}, "sign is wrong"),
        ({"damping": 0.02}, r"fits damping = 0\.0(099|1)"),
        pytest.param({"spin_polarization": 0.1}, r"spin_polarization is 0\.(19|2)", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_configuration_is_refused_with_its_cause(sweep, changes, message):
    with pytest.raises(dd.DDTEAError, match=message):
        dd.extract(changed(sweep, device=SMALL.replace(**changes)))


@pytest.mark.slow
def test_poor_coverage_is_named(sweep):
    x, y = (sweep.table[name][sweep.snapshot_rows] for name in "xy")
    wedge = np.abs(np.arctan2(y, x)) < 0.25
    with pytest.warns(dd.DDTEAWarning, match="Poor coverage"):
        dd.extract(
            changed(sweep, snapshots=sweep.snapshots[wedge], snapshot_rows=sweep.snapshot_rows[wedge]), strict=False
        )


def test_what_the_method_does_not_cover_is_refused(sweep):
    first = {name: column[:500] for name, column in sweep.table.items()}
    early = sweep.snapshot_rows < 500
    cases = {
        "not a disc": {"grid": dd.Grid(np.ones_like(sweep.grid.mask), sweep.grid.cell_size)},
        "For a skyrmion": {"table": sweep.table | {"polarity": 0 * sweep.t}},
        "applied field": {"table": sweep.table | {"Bx": 0 * sweep.t + 1e-3}},
        "too weak to sustain": {
            "table": first | {"J": first["J"] / 10},
            "snapshots": sweep.snapshots[early],
            "snapshot_rows": sweep.snapshot_rows[early],
        },
    }
    for message, parts in cases.items():
        with pytest.raises(dd.DDTEAError, match=message):
            dd.extract(changed(sweep, **parts))
    with pytest.raises(dd.DDTEAError, match="differ in damping"):
        dd.extract([sweep, changed(sweep, device=SMALL.replace(damping=0.02))])


@pytest.mark.filterwarnings("ignore::ddtea_jax.DDTEAWarning")
@pytest.mark.slow
def test_the_papers_method_to_the_letter(sweep, small_model):
    model = dd.extract(sweep, method="paper", strict=False)
    samples, track = model.evidence.samples, sweep.track
    cells = np.floor(np.stack([np.cos(samples["phi"]), np.sin(samples["phi"])]) * samples["s"] * 12)
    assert np.unique(cells, axis=1).shape == cells.shape and not model.evidence.provenance["runs"][0]["quarter_turns"]
    assert model.s_max == approx((np.hypot(track.x, track.y).max() - SMALL.exchange_length) / SMALL.radius)
    assert len(model.k0.coefficients) == 4 and len(model.G.coefficients) == 5
    assert_same_coefficients(model, small_model, 0.03, names=[name for name in NAMES if name != "kappa_st"])
    # Few cells lie near the centre, so the fit of κ_ST has a standard error of 2 % at s = 0.2, and 0.5 % beyond.
    for s, limit in ((0.2, 0.06), (0.35, 0.03), (0.5, 0.03)):
        assert model.kappa_st(s) == approx(small_model.kappa_st(s), rel=limit)


@pytest.mark.slow
def test_clough_tocher_can_feed_the_extraction(sweep, small_model):
    assert_same_coefficients(dd.extract(sweep, interpolator=dd.CloughTocher()), small_model, 0.01)


def test_a_fit_leaves_out_the_ripple_and_is_not_bent_by_outliers():
    s = np.linspace(0.02, 0.8, 400)
    ripple = np.cos(np.outer(s, [200, 300, 400, 500]))
    y = s * (2 - s**4) + ripple @ [0.01, 0.02, 0, 0] + 1e-5 * np.sin(7777 * s) + 0.3 * (np.arange(400) % 97 == 3)
    fit = fit_even(Samples(np.outer(s, [0.6, 0.8]), {}, {}, ripple), y, 4, power=1)
    np.testing.assert_allclose(fit.polynomial.coefficients, [2, 0, -1], atol=1e-3)


@pytest.mark.slow
def test_two_sweeps_capture_the_oersted_fields_deformation():
    device = dd.Device.permalloy_disc(oersted=True)
    model = dd.extract([dd.simulate(device, chirality=chirality) for chirality in (-1, 1)])
    for chirality in (-1, 1):
        drive = dd.composite_drive(7.2e10, 0.6e10, 120e-9)
        reference = dd.simulate(
            device, drive, duration=120e-9, polarity=-1, chirality=chirality, s0=0.4, snapshot_spacing=None
        )
        assert dd.validate(model, reference).error_s < 0.003


def table_of(run):
    return np.array([run.table[name] for name in ("t", "J", "E_total")])


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["ubermag", "mumax3", "mumax+", "oommf", "no table"])
def test_every_layout_gives_the_same_model(layout, sweep, small_model, tmp_path):
    """The frames are unevenly spaced, and the disc lies off-centre in a larger box."""
    alive = vortex_snapshots(sweep)  # the rows between the frames show an end that the frames alone do not
    times = sweep.t[sweep.snapshot_rows[alive]]
    size = sweep.grid.cell_size
    folder = tmp_path / "out"
    frames = np.pad(sweep.snapshots[alive], ((0, 0), (0, 0), (0, 0), (1, 4), (3, 0)))
    table = table_of(sweep)
    drive = sweep.track.drive
    if layout == "ubermag":
        half = len(times) // 2
        row = sweep.snapshot_rows[len(times) // 2]
        write_folder(folder / "drive-0", "oommf", [-2.0], frames[:1], size)
        write_folder(
            folder / "drive-2", "mumax3", times[: half + 1], frames[: half + 1], size, table=table[:, : row + 1]
        )
        write_folder(
            folder / "drive-10",
            "mumax3",
            times[half:] - times[half],
            frames[half:],
            size,
            table=table[:, row:] - [[times[half]], [0], [0]],
        )
        shutil.copy(next((folder / "drive-0").iterdir()), folder / "drive-2" / "m0.omf")
    else:
        write_folder(
            folder,
            layout.replace("no table", "mumax3"),
            times,
            frames,
            size,
            table=None if layout == "no table" else table,
        )
    by_mumax3 = layout in ("mumax3", "ubermag")
    with pytest.warns(dd.DDTEAWarning, match="averages") if by_mumax3 else contextlib.nullcontext():
        given = drive if layout in ("oommf", "no table") else None
        run = dd.import_run(folder, SMALL, drive=given, path=tmp_path / "run.h5")
    np.testing.assert_allclose(run.t, times, atol=1e-20)
    np.testing.assert_allclose(run.table["x"], sweep.table["x"][sweep.snapshot_rows[alive]], atol=1e-13)
    assert_same_coefficients(dd.extract(run, s_max=float(small_model.s_max)), small_model, 3e-3)


@pytest.mark.slow
def test_oommfs_current_on_two_layers_gives_the_model_of_the_usual_convention(tmp_path):
    """OOMMF needs half the J for the same torque. Its table has that J, averaged over the box."""
    device = SMALL.replace(cells=(24, 24, 2))
    sweep, models = dd.simulate(device), []
    for layout, factor in (("mumax+", 1), ("oommf", device.grid.mask.mean() / 2)):
        frames = sweep.t[sweep.snapshot_rows], sweep.snapshots, sweep.grid.cell_size
        write_folder(tmp_path / layout, layout, *frames, table=table_of(sweep) * [[1], [factor], [1]])
        with pytest.warns(dd.DDTEAWarning, match="counts 2 times") if layout == "oommf" else contextlib.nullcontext():
            run = dd.import_run(tmp_path / layout, device)
        models.append(dd.extract(run))
    assert_same_coefficients(*models, 1e-3)


@pytest.mark.slow
def test_from_files_to_a_report_on_the_command_line(sweep, ddtea, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(
        tmp_path / "sim.out",
        "mumax3",
        sweep.t[sweep.snapshot_rows],
        sweep.snapshots,
        sweep.grid.cell_size,
        table=table_of(sweep),
    )
    (tmp_path / "dot.toml").write_text(SMALL_TOML)
    assert ddtea("import", "sim.out", "--config", "dot.toml", "-o", "run.h5")[0] == 0
    assert ddtea("extract", "run.h5", "-o", "<b>&.json", "--interpolator", "cubic")[0] == 0
    assert ddtea("export", "run.h5", "-o", "track.csv")[0] == 0
    assert "cubic RBF" in ddtea("info", "<b>&.json")[1]
    dd.save_run(sweep, "<i>.h5")
    assert ddtea("report", "<b>&.json", "--reference", "<i>.h5", "-o", "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;&amp;" in page and "&lt;i&gt;.h5" in page and "<b>" not in page and "<i>" not in page
    assert (
        page.count("<img") == page.count('src="data:image/png') == 4
        and "http" not in page.replace("base64", "").split("<img")[0]
    )
    assert len(dd.plot.vortex(sweep).axes[0].lines[0].get_xdata()) > 1000
