"""From spectra, as instruments save them, to a fitted model."""

import dataclasses
import json

import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import approx

MILLIAMPERES, MEGAHERTZ = -np.arange(4, 9.1, 0.5), np.arange(250, 900, 0.5)
LINES = np.where(MILLIAMPERES < -5.4, 270 - 16 * MILLIAMPERES, np.nan)


def milliwatts():
    """Per 0.5 MHz, with a harmonic that is stronger than its line of 10 nW, and a spur."""

    def line(centre, width, power):
        return np.nan_to_num(power * width / np.pi / (width**2 + 4 * (MEGAHERTZ - np.reshape(centre, (-1, 1))) ** 2))

    clean = 1e-9 + line(LINES, 2, 1e-5) + line(2 * LINES, 4, 2e-5) + line(433.5, 0.3, 5e-5)
    return clean * 10 ** (0.08 * np.random.default_rng(0).standard_normal(clean.shape))


def long_form(path):
    rows = [
        f"{f:g};{i:g};{10 * np.log10(p):.2f}"
        for f, own in zip(MEGAHERTZ, milliwatts().T, strict=True)
        for i, p in zip(MILLIAMPERES, own, strict=True)
    ]
    path.write_text(
        "\n".join(["Sample 4", "Frequency [MHz];Current [mA];Level [dBm]", *rows]).replace(".", ","), "utf-16"
    )


def wide_form(path):
    header = "\t".join(["f (GHz)", *(f"I = {i:g} mA" for i in MILLIAMPERES)]) + "\nGHz" + "\tnW/MHz" * len(MILLIAMPERES)
    np.savetxt(path, np.c_[MEGAHERTZ / 1e3, 2e6 * milliwatts().T], delimiter="\t", header=header, comments="")


def traces(path):
    path.mkdir()
    for i, own in zip(MILLIAMPERES, milliwatts(), strict=True):
        rows = "".join(f"{f * 1e6:.0f};{10 * np.log10(p):.2f};\r\n" for f, p in zip(MEGAHERTZ, own, strict=True))
        (path / f"dot4_{i:.2f}mA.DAT").write_text(f"Type;FSV;\r\nx-Unit;Hz;\r\ny-Unit;dBm;\r\nRBW;500;kHz\r\n{rows}")


@pytest.mark.parametrize("write", [long_form, wide_form, traces])
def test_every_form_gives_the_lines_without_the_spur_and_the_harmonics(write, tmp_path):
    write(tmp_path / "spectra")
    peaks, has_one = dd.find_peaks(dd.load_spectra(tmp_path / "spectra")), np.isfinite(LINES)
    assert peaks.current == approx(MILLIAMPERES[has_one] / 1e3) and peaks.spurs == approx([433.5e6])
    for name, truth in (("frequency", LINES[has_one] * 1e6), ("linewidth", 2e6), ("power", 1e-8)):
        deviations = (getattr(peaks, name) - truth) / getattr(peaks, f"{name}_error")
        assert 0.3 < np.sqrt(np.mean(deviations**2)) < 2


def test_a_long_table_may_have_a_clock_but_its_first_row_is_never_taken_for_a_heading(tmp_path):
    rows = [f"-7,12:00:{k:02},{390 + k},{-90 + k % 3}" for k in range(20)]
    (path := tmp_path / "long.csv").write_text("\n".join(["I (mA),time,f (MHz),P (dBm)", *rows]))
    assert dd.load_spectra(path)[0].frequency == approx(390e6 + 1e6 * np.arange(20))
    path.write_text(path.read_text().replace("-7,", "n/a,", 1))
    with pytest.raises(dd.DDTEAError, match="line 2"):
        dd.load_spectra(path)


def test_a_damaged_row_of_a_trace_is_named(tmp_path):
    traces(tmp_path / "spectra")
    path = tmp_path / "spectra" / "dot4_-6.00mA.DAT"
    path.write_text(path.read_text().replace("300000000;", "3000x0000;"))
    with pytest.raises(dd.DDTEAError, match=r"-6.00mA.DAT, line 105"):
        dd.load_spectra(tmp_path / "spectra")


@pytest.fixture(scope="module")
def rows():
    truth, amperes = (
        dd.load_model("feb_junction").rescaled(damping=0.0086, stiffness=0.97),
        np.linspace(-6e-3, -9e-3, 13),
    )
    f = truth.steady_state(truth.device.current_density(amperes)).frequency + 0.15e6 * np.random.default_rng(
        0
    ).standard_normal(13)
    return [f"{i * 1e3:.3f},{own / 1e6:.2f}" for i, own in zip(amperes, f, strict=True)]


def test_calibrate_reads_joined_files_and_names_what_it_leaves_out(rows, ddtea, tmp_path):
    head, stray = ["Field (Oe),Current,Frequency", "Oe,mA,MHz", "set,sample 4,Lorentz fit"], "3000,-6.1,378.0"
    lines = [*head, "3000,-5,--", *(f"3000,{row}" for row in rows[:9]), *head, *(f"3000,{row}" for row in rows[9:])]
    (tmp_path / "f.csv").write_text("\n".join([*lines, stray, "4000,-7,420"]))
    code, output, errors = ddtea("calibrate", "feb_junction", tmp_path / "f.csv", "-o", tmp_path / "fit.json", "--json")
    found = json.loads(output)
    assert code == 0 and found["values"] == approx({"damping": 0.0086, "stiffness": 0.97}, rel=0.02)
    assert (found["stray_lines"], found["lines_with_no_peak"], found["reduced_chi_squared"]) == ([21], [4], None)
    assert "'Field (Oe)'" in errors and "-6.1 mA" in errors and (tmp_path / "fit.png").exists()
    long_form(tmp_path / "spectra.csv")
    assert "ddtea peaks" in ddtea("calibrate", "feb_junction", tmp_path / "spectra.csv", "-o", tmp_path / "fit.json")[2]


def test_no_row_of_a_drive_is_lost_to_a_header(tmp_path):
    (path := tmp_path / "drive.csv").write_text("t (ns),J (MA/cm2)\n0,-6\n10,-6\nt (ns),J (MA/cm2)\n30,-7\n")
    assert dd.load_drive(path)[1] == approx([0, 10e-9, 30e-9])
    for text, message in (
        ("0,-6\nt (ns),J (MA/cm2)\n30,-7\n", "above the header"),
        ("t (ns),J\n0,0\nt (us),J,Bx\n1,0,0", "line 3"),
    ):
        path.write_text(text)
        with pytest.raises(dd.DDTEAError, match=message):
            dd.load_drive(path)


@pytest.mark.slow
def test_the_linewidth_tells_damping_from_polarisation_and_the_chirality_is_kept():
    model, currents = dd.load_model("feb_junction"), np.linspace(-5e10, -6e10, 7)
    signal = dd.emission(model.rescaled(damping=0.0088, spin_polarization=0.63), currents, chirality=1)
    data = dd.SteadyData(
        currents,
        frequency=signal.frequency,
        frequency_error=1e5,
        linewidth=signal.linewidth,
        linewidth_error=0.01 * signal.linewidth,
        power=signal.power,
        power_error=0.05 * signal.power,
    )
    fit = dd.calibrate(model, data, chirality=1)
    assert fit.values == approx({"damping": 0.0088, "spin_polarization": 0.63, "stiffness": 1.0}, rel=3e-3)
    assert fit.model.chirality == 1 and fit.model.steady_state(currents).frequency == approx(signal.frequency, rel=1e-4)


@pytest.mark.slow
@pytest.mark.quick_compilation
def test_a_family_is_calibrated_on_rows_at_several_fields(model):
    members = [
        dataclasses.replace(model.rescaled(stiffness=1 + bz), device=model.device.replace(bias_field=(0, 0, bz)))
        for bz in (0.05, 0.1)
    ]
    family = dd.Family((("bias_field", (0.05, 0.1)),), tuple(members))
    fields = np.repeat(family.ranges["bias_field"], 4)
    truth = family(bias_field=fields).rescaled(damping=0.0105, stiffness=0.98)
    currents = np.asarray(truth.critical_currents().onset) * np.tile([1.03, 1.06, 1.09, 1.12], 2)
    data = dd.SteadyData(currents, frequency=truth.steady_state(currents).frequency, frequency_error=1e5, field=fields)
    fit = dd.calibrate(family, data, parameters=["damping", "stiffness"])
    assert fit.values == approx({"damping": 0.0105, "stiffness": 0.98}, rel=1e-3) and isinstance(fit.model, dd.Family)


def is_the_fit(output):
    values = json.loads(output)["values"]
    return values["damping"] == approx(0.0086, abs=2e-4) and values["stiffness"] == approx(0.97, abs=0.005)


@pytest.mark.wide
@pytest.mark.parametrize(
    "name",
    [
        "clean.csv",
        "header-repeats.csv",
        "origin-export.txt",
        "one-stray-peak.csv",
        "field-in-oersted.csv",
        "other-chirality.csv",
    ],
)
def test_each_saved_curve_gives_the_fit(name, shared, ddtea, tmp_path):
    options = ["--json", "-o", tmp_path / "fit.json", *["--chirality", 1] * (name == "other-chirality.csv")]
    code, output, errors = ddtea("calibrate", "feb_junction", shared / "laboratory" / name, *options)
    assert code == 0 and is_the_fit(output) and json.loads(output)["reduced_chi_squared"] is None
    assert len(json.loads(output)["stray_lines"]) == (name == "one-stray-peak.csv")
    assert ("'Field (Oe)'" in errors) == (name == "field-in-oersted.csv")


@pytest.mark.wide
@pytest.mark.parametrize("name", ["spectra-long.csv", "spectra-analyser"])
def test_the_saved_spectra_give_the_fit(name, shared, ddtea, tmp_path):
    spectra, curve, fit = shared / "laboratory" / name, tmp_path / "f.csv", tmp_path / "fit.json"
    assert "ddtea peaks" in ddtea("calibrate", "feb_junction", spectra, "-o", fit)[2]
    assert "a spur at 433.5 MHz" in ddtea("peaks", spectra, "-o", curve)[1]
    widths, errors = np.loadtxt(curve, delimiter=",", skiprows=1, usecols=(3, 5)).T
    assert len(widths) == 13 and widths.mean() == approx(2e6, rel=0.05) and np.all(np.abs(widths - 2e6) < 3 * errors)
    assert is_the_fit(ddtea("calibrate", "feb_junction", curve, "-o", fit, "--json")[1])


def test_a_saved_drive_whose_header_repeats_has_all_its_rows(shared):
    assert len(dd.load_drive(shared / "laboratory" / "drive-header-repeats.csv", dd.Device.feb_junction())[1]) == 6
