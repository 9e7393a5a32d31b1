"""Drive files, tracks and configurations as people save them."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddtea_jax as dd

from .conftest import SMALL, SMALL_TOML, approx

MILLIAMPERES = 7.5e10 * SMALL.area * 1e3
FORMS = {
    "clean": ("t (s),J (A/m2),Bx (T)\n0,0,0\n1.5e-9,7.5e10,2.5e-3\n", "utf-8"),
    "excel": ("Time [ns];Current Density [MA/cm²];BX [mT];\r\n0;0;0;\r\n;;;\r\n1,5;7,5;2,5;\r\n", "utf-8-sig"),
    "unicode text": ("Run 7, sample B\n\nT (NS)\tJ (MA/CM2)\tnote\tbx (mt)\n0\t0\ta, b\t0\n1.5\t7.5\t\t2.5", "utf-16"),
    "no mark": ("time,current density,Bx\n0,0,0\n1.5E-09,+7.5E+10,.0025\n", "utf-16-be"),
    "legacy": (f"t (µs),I (mA),Bx (Oe)\r0,0,0\r0.0015,{MILLIAMPERES!r},25\r", "cp1252"),
    "numpy": ("# t (ps)  J (1e10 A/m^2)  Bx (mT)\n0 0 0\n 1500  7.5  2.5\n", "ascii"),
    "notes": ('t (ns),J (MA/cm2),Bx (mT),note\nns,MA/cm2,mT,\n0,0,0,"two\nlines"\n1.5,7.5,2.5,3" wafer\n', "ascii"),
    "origin": ("t,J,Bx\nns,A cm^-2,mT\n0,0,0\n1.5,7.5e6,2.5\n", "ascii"),
    "quoted": ('sep=,\n"t_ns","J / MA/cm2","Bx_mT"\n"0","0","0"\n"1,5","7,5","2,5"\n', "ascii"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_drive(form, tmp_path):
    text, encoding = FORMS[form]
    (tmp_path / "drive.csv").write_bytes(text.encode(encoding))
    drive, times = dd.load_drive(tmp_path / "drive.csv", SMALL)
    np.testing.assert_allclose(
        [times, drive.current.values, drive.bx.values], [[0, 1.5e-9], [0, 7.5e10], [0, 2.5e-3]], rtol=1e-12
    )
    assert drive.by is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t (s),J (A/m2)\n2e-9,1\n\n1e-9,1\n", "line 4: time goes back from 2e-09 to 1e-09 s"),
        ("time,J\n0,7e10\n100,7e10\n", "line 3: t = 100 is too large for SI"),
        ("t (ns),current\n0,2.5\n", "no unit"),
        ("t (ns),J (mA/cm2)\n0,7\n", "megaamperes"),
        ("t (æs),J (A/m2)\n0,7\n", "unit 'æs' of t is not known"),
        ("t (ns),J (MA/cm2)\n0,5,7,5\n", "separate the columns by semicolons"),
        ("t (ns);J (MA/cm2)\n0;7\n1.000;7\n", "line 3: '1.000' could be a decimal or thousands"),
        ("t (ns)\tJ (MA/cm2)\n0\t7.5\n1,000\t7.5\n", "line 3: '1,000' could be"),
        ("t (ns),J (MA/cm2)\n0,NaN\n", "line 2: J is 'NaN'"),
        ("t (ns),J (MA/cm2)\n0,7\n1\n", "line 3: 1 values under 2"),
        ("t (ns),J (MA/cm2),I (mA)\n0,7,2\n", "both .* give J"),
        ("t (ns),J (MA/cm2)\n#DIV/0!,7\n1,7\n", "line 2: t is '#DIV/0!'"),
        ("t (ns),voltage\n0,7\n", "no column for J"),
        ("0,7e10\n1e-9,7e10\n", "no header"),
        ("t (ns),J (MA/cm2)\n", "no rows"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "drive.csv").write_text(text, encoding="utf-8")
    with pytest.raises(dd.DDTEAError, match=rf"drive\.csv.*{message}"):
        dd.load_drive(tmp_path / "drive.csv", SMALL)


@given(form=st.sampled_from(sorted(FORMS)), share=st.floats(0, 1), junk=st.binary(max_size=4), cut=st.integers(0, 4))
def test_a_damaged_drive_file_is_refused_or_usable(tmp_path, form, share, junk, cut):
    data = FORMS[form][0].encode(FORMS[form][1])
    place = int(share * len(data))
    (tmp_path / "drive.csv").write_bytes(data[:place] + junk + data[place + cut :])
    with contextlib.suppress(dd.DDTEAError, dd.DDTEAWarning):
        drive, times = dd.load_drive(tmp_path / "drive.csv", SMALL)
        assert np.all(np.diff(times) > 0) and np.isfinite(drive.current.values).all()


def test_two_rows_at_one_time_are_a_jump_and_a_track_ends_with_its_core(tmp_path):
    (tmp_path / "track.csv").write_text(
        "t (ns),J (MA/cm2),x (nm),y (nm)\n0,1,5,0\n2,1,0,5\n2,8,0,5\n2,9,0,5\n4,9,nan,nan\n"
    )
    drive, times = dd.load_drive(tmp_path / "track.csv")
    assert len(times) == 5 and drive.current(np.array([1.99e-9, 2.01e-9])).tolist() == [1e10, 9e10]
    np.testing.assert_allclose(dd.load_track(tmp_path / "track.csv").y, [0, 5e-9, 5e-9, 5e-9])


def test_a_configuration_in_any_case_and_encoding(tmp_path):
    (tmp_path / "j.csv").write_text("t (ns),J (MA/cm2)\n0,-9\n30,-12\n")
    text = (
        SMALL_TOML.upper().replace("[MESH]", "Oersted = True\n[MESH]")
        + "[Drive]\nFile = 'j.csv'  # µ\n[vortex]\npolarity = -1\n"
    )
    (tmp_path / "dot.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    device, drive, options = dd.load_config(tmp_path / "dot.toml")
    assert device == SMALL.replace(oersted=True) and drive.current(15e-9) == approx(-10.5e10)
    assert options == {"polarity": -1, "duration": approx(30e-9)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("damping", "dampnig", "Did you mean 'damping'"),
        ("[mesh]", "[mseh]", "Did you mean 'mesh'"),
        ("[torque]", "", r"Move it under \[torque\]"),
        ("damping = 0.01", "", r"missing: damping under \[material\]"),
        ("0.01", "0,01", "decimal point"),
        ("48e-9", "'48 nm'", "radius must be in metres"),
        ("48e-9", "48", "radius must be in metres"),
        ("[24, 24, 1]", "24", "three positive integers"),
        ("[mesh]", "[drive]\ncurrent_density = 1e11\nprotocol = 'ramp'\n[mesh]", "Keep one"),
    ],
)
def test_mistakes_in_a_configuration(old, new, message, tmp_path):
    (tmp_path / "dot.toml").write_text(SMALL_TOML.replace(old, new))
    with pytest.raises(dd.DDTEAError, match=rf"dot\.toml: .*{message}"):
        dd.load_config(tmp_path / "dot.toml")


@pytest.mark.parametrize(
    "heading",
    [
        "B (mT)",
        "H (Oe)",
        "Bz_ext (mT)",
        "Ix (mA)",
        "J_SOT",
        "pulse [MA/cm²]",
        "Hrf",
        "coil (mT rms)",
        "rf (mApp)",
        "rf (A/nm2)",
        "coil (Gs)",
        "Bperp",
        "Ipulse",
        "coil/mT",
        "bias field (a.u.)",
        "J2",
    ],
)
def test_a_column_that_may_be_an_input_is_read_or_named(heading, tmp_path):
    (tmp_path / "drive.csv").write_text(f"t (ns),J (MA/cm2),{heading},x (nm),y (nm)\n0,7,1,0,0\n1,7,2,0,0\n", "utf-8")
    for read in (dd.load_drive, dd.load_track):
        with pytest.warns(dd.DDTEAWarning, match=re.escape(repr(heading))):
            read(tmp_path / "drive.csv", SMALL)


def test_a_unit_under_the_heading_counts_and_other_columns_pass_in_silence(tmp_path):
    others = "V (mV),h (nm),index,E_total (J),f (Hz),note,pulse width (ns),mz"
    (tmp_path / "drive.csv").write_text(f"t (ns),J (MA/cm2),{others}\n0,7{',1' * 8}\n")
    assert dd.load_drive(tmp_path / "drive.csv")[0].current(0.0) == 7e10
    (tmp_path / "drive.csv").write_text("t,J,coil\nns,MA/cm2,mT\n0,7,1\n")
    with pytest.warns(dd.DDTEAWarning, match=r"'coil \(mT\)'"):
        dd.load_drive(tmp_path / "drive.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[mesh]", "[range]\nK = [1e4, 3e4]\n[mesh]", "leaves out the device's own 0"),
        ("[mesh]", "[range]\nD = [1e-3, 2e-3]\n[mesh]", "range of D"),
        ("[torque]", "[torque]\ncontact_radius = 60e-9", "wider than the dot"),
        ("[torque]", "[torque]\ncontact_radius = 40e-9\ncontact_center = [30e-9, 0]", "juts over its edge"),
        ("[torque]", "[torque]\npolarizer_angle = 0.3", "no effect without polarizer = 'vortex'"),
    ],
)
def test_a_configuration_that_contradicts_itself_is_told_so(old, new, message, tmp_path):
    (tmp_path / "dot.toml").write_text(SMALL_TOML.replace(old, new))
    with pytest.warns(dd.DDTEAWarning, match=message):
        dd.load_config(tmp_path / "dot.toml")


def test_the_default_polarizer_angle_in_float32_is_no_contradiction():
    assert SMALL.replace(polarizer_angle=float(np.float32(np.pi / 2))).polarizer_angle != np.pi / 2


def test_grains_of_an_anisotropy_that_is_zero_are_named():
    with pytest.warns(dd.DDTEAWarning, match="factors on K, which is zero"):
        SMALL.with_grains(20e-9, anisotropy=0.1)
