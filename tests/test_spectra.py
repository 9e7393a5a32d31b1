"""Traces in the layouts, the units and the names that instruments and people give them."""

import re

import numpy as np
import pytest
from scipy.optimize import curve_fit

import ddtea_jax as dd

from .conftest import approx

F = np.linspace(280e6, 380e6, 401)
RBW = 1e5
DENSITY = 1e-18 + 2e-9 / (np.pi * 2e6) / (1 + 4 * ((F - 330e6) / 2e6) ** 2)  # W/Hz, with a line of 1 nW
WATTS = DENSITY * RBW
DBM = 10 * np.log10(WATTS / 1e-3)
VOLTS = np.sqrt(50 * WATTS)


def rows(*columns, delimiter=",", end=""):
    return "".join(delimiter.join(f"{value:.10g}" for value in row) + f"{end}\n" for row in zip(*columns, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(text, name="dot_-6.5mA.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return dd.load_spectra(tmp_path / name, **options)

    return read


def is_the_line(spectra):
    (one,) = spectra
    return one.frequency == approx(F) and one.density == approx(DENSITY, rel=1e-4)


UNITS = {
    "dBm": DBM,
    "DBM": DBM,
    "dB(mW)": DBM,
    "dBW": DBM - 30,
    "dBV": DBM - 13.0103,
    "dBmV": DBM + 46.9897,
    "dBµV": DBM + 106.9897,
    "dBuV": DBM + 106.9897,
    "dBm/Hz": DBM - 50,
    "dBm/10kHz": DBM - 10,
    "dBV/√Hz": DBM - 63.0103,
    "W": WATTS,
    "Watts": WATTS,
    "pW": WATTS * 1e12,
    "W Hz^-1": DENSITY,
    "W·Hz⁻¹": DENSITY,
    "nW/MHz": DENSITY * 1e15,
    "V": VOLTS,
    "mVrms": VOLTS * 1e3,
    "µVpk": VOLTS * 1e6 * np.sqrt(2),
    "mVp-p": VOLTS * 1e3 * np.sqrt(8),
    "mV²": VOLTS**2 * 1e6,
    "V^2/Hz": 50 * DENSITY,
    "(nV)^2/Hz": 50e18 * DENSITY,
    "nV/√Hz": 1e9 * np.sqrt(50 * DENSITY),
    "nV/sqrt(Hz)": 1e9 * np.sqrt(50 * DENSITY),
    "Vrms/rtHz": np.sqrt(50 * DENSITY),
    "V Hz^-1/2": np.sqrt(50 * DENSITY),
    "V/Hz^0.5": np.sqrt(50 * DENSITY),
}


@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_is_read_whole_from_a_heading_a_key_or_the_option(unit, read):
    above, numbers = "Ref Level,-30,dBm\nBias voltage: 250 mV\nRBW,100,kHz\n", rows(F, UNITS[unit])
    for stated in ("f (Hz),P ({})", "Frequency,Level\nHz,{}", "f [Hz],PSD [{}]", "Y Axis Units,{}", "! DATA UNIT {}"):
        assert is_the_line(read(f"{above}{stated.format(unit)}\n{numbers}")), stated
    assert is_the_line(read(above + numbers, unit=unit))


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("P_dBm", "dBm"), ("Power/nW/MHz", "nW/MHz"), ("psd_dbm_per_hz", "dBm/Hz"), ("P at 250 mV (dBuV)", "dBuV")],
)
def test_a_heading_needs_no_brackets(heading, unit, read):
    assert is_the_line(read(f"RBW,1e5\nfreq_Hz,{heading}\n{rows(F, UNITS[unit])}"))


@pytest.mark.parametrize("unit", ["dB", "dBc/Hz", "a.u.", "V/Hz", "W/√Hz", "dBuV/m", "dBm/Hz/s", "MW", "dBFS", "A2/Hz"])
@pytest.mark.parametrize("stated", ["f (Hz),P ({})", "Y Axis Units,{}"])
def test_an_unknown_or_ambiguous_unit_is_refused_and_the_option_settles_it(stated, unit, read):
    text = f"RBW,1e5\n{stated.format(unit)}\n{rows(F, DBM)}"
    with pytest.raises(dd.DDTEAError, match=f"{re.escape(unit)}.*--unit"):
        read(text)
    assert is_the_line(read(text, unit="dBm"))


def test_a_unit_that_contradicts_another_or_the_values_is_refused(read):
    with pytest.raises(dd.DDTEAError, match=r"W by the heading.*dBm by line 1"):
        read(f"y-Unit,dBm\nf (Hz),P (W)\n{rows(F, WATTS)}")
    for unit, values in (("W", DBM), ("dBm", WATTS)):
        with pytest.raises(dd.DDTEAError, match=f"cannot be in {unit}"):
            read(f"f (Hz),P ({unit})\n{rows(F, values)}")
    with pytest.raises(dd.DDTEAError, match="PSD mode is on"):
        read(f"PSD Mode,ON\nTrace Data:(Unit:dBm)\n{rows(F, DBM)}")
    with pytest.warns(dd.DDTEAWarning, match="taken as dBm, though the file says dBuV"):
        assert is_the_line(read(f"f (Hz),P (dBuV)\n{rows(F, DBM)}", unit="dBm", rbw=RBW))


@pytest.mark.parametrize("line", ["Bias voltage: 250 mV", "Bias voltage,250 mV", "Operator: W. Example", "Operator,W"])
def test_no_stray_word_is_the_unit(line, read):
    for name, values in (("dBm", DBM), ("W", WATTS)):
        with pytest.warns(dd.DDTEAWarning, match=f"taken as {name}"):
            assert is_the_line(read(f"RBW,1e5\n{line}\n{rows(F, values)}"))
    with pytest.raises(dd.DDTEAError, match="no key gives the unit"):
        read(f"{line}\n{rows(F, UNITS['dBuV'])}")


BANDWIDTHS = """Resolution Bandwidth,100000|RBW (kHz),100|RBW (Hz): 100000|RBW;0,1;MHz|# rbw_Hz = 1e5|Res BW: 100 kHz
RBW 100k|VBW,10.0,AUTO,RBW,100000.0,MAN|RBW,,100000,Hz,|Span 100 MHz RBW 100 kHz VBW 1 kHz|RBW: Auto (100 kHz)
Resolution Bandwidth:    ,100000,Hz|"RBW","100000"|RBW [MHz]\t0.1|Actual RBW,1e5,Hz,-1
SPAN=850MHz/RBW=100kHz|Settings:RBW=100kHz|auto RBW = 100 kHz
RBW/VBW: 100 kHz / 3 kHz|BAND:RES 100000|RBW (3 dB): 100 kHz"""


@pytest.mark.parametrize("line", re.split(r"[|\n]", BANDWIDTHS))
def test_the_bandwidth_is_read_whole(line, read):
    others = "Auto RBW,1\nVBW/RBW,1.00,AUTO\nSpan:RBW,106\nRBW Filter BW,3dB\nRBW Mode,Auto\nVideo Bandwidth,3000,Hz\n"
    assert is_the_line(read(f"{others}{line}\nf (Hz),P (dBm)\n{rows(F, DBM)}"))


@pytest.mark.parametrize("line", ["RBW,Auto", "RBW,0.1", "RBW,300", "RBW: 1,000 kHz", "RBW,0", "RBW,1e5\nRBW,3e5"])
def test_an_unclear_bandwidth_is_refused_and_the_option_settles_it(line, read):
    text = f"{line}\nf (Hz),P (dBm)\n{rows(F, DBM)}"
    with pytest.raises(dd.DDTEAError, match=r"line 1.*--rbw"):
        read(text)
    assert is_the_line(read(text, rbw=RBW))


def test_an_instruments_file_with_no_bandwidth_gives_a_warning(read):
    with pytest.warns(dd.DDTEAWarning, match="counts over the points' spacing"):
        read(f"Type,SA\nSpan,100,MHz\nFilter,100,kHz\ny-Unit,dBm\n{rows(F, DBM)}")


HEAD, INDEX, BLANK = "RBW,1e5\ny-Unit,dBm\n", np.arange(1, 402), np.full(401, -893.01)
LAYOUTS = {
    "NUL bytes": (HEAD + rows(F, DBM, end=",")).replace(",", "\0,").replace("\n", "\0\r\n"),
    "power first": HEAD + rows(DBM, F),
    "power first, headed": f"RBW,1e5\nP (dBm),f (GHz)\n{rows(DBM, F / 1e9)}",
    "falling": HEAD + rows(DBM[::-1], F[::-1]),
    "indices": HEAD + rows(INDEX, F, DBM),
    "indices, headed": f"RBW,100000,Hz\nn,f (Hz),P (dBm)\n{rows(INDEX, F, DBM)}",
    "indices, headed i": f"RBW,1e5\ni,P (dBm),f (MHz)\n{rows(INDEX - 1, DBM, F / 1e6)}",
    "a phase": f"RBW,1e5\nf (Hz),phase (deg),P (dBm)\n{rows(F, np.sin(F), DBM)}",
    "settings above the heading": "# RBW=100kHz, VBW=3kHz\n# Center 3 GHz, Span 2 GHz\nf (MHz),P (dBm)\n"
    f"{rows(F / 1e6, DBM)}",
    "settings as the last line": f"{HEAD}# Span=200MHz, VBW=3kHz\n{rows(F, DBM)}",
    "only units": f"RBW,1e5\n,Trace 1\nHz,dBm\n{rows(F, DBM)}",
    "a footer": f"f (Hz),P (dBm)\n{rows(F, DBM)}# RBW: 100 kHz\n",
    "75 ohms": f"RBW,1e5\nImpedance,75 Ohm\nf (Hz),U (V)\n{rows(F, np.sqrt(75 * WATTS))}",
    "one current as the heading": f"RBW,1e5\nf (MHz),-6.5 mA (dBm)\n{rows(F / 1e6, DBM)}",
    "blank traces": HEAD + rows(F, BLANK, DBM, BLANK),
    "a key for the frequency": f"{HEAD}X Axis Units,MHz\n{rows(F / 1e6, DBM)}",
    "a blank section": "Ref Level;-30;dBm\nRBW;1e5;Hz\nTrace 1;;\ny-Unit;W;\nValues;401;\n"
    f"{rows(F, WATTS, delimiter=';', end=';')}Trace 2;;\nTrace Mode;BLANK;\n",
    "a marker's unit": f"RBW,1e5\nTrace 1,20.6,,dBuV\n[Trace]\nTrace 1,,dBm,-1,-1\nXUnits,Hz\n{rows(DBM, F)}",
    "a default unit": "Default Unit:dBm/Hz/s\nRBW,1e5\nTrace Data:(Unit:dBm)\nFrequency(Hz),Trace1(VIEW),\n"
    f"{rows(F, DBM)}",
    "between words": f"! RBW 100 kHz\n! FREQ UNIT Hz\n! DATA UNIT dBm\nBEGIN\n{rows(F, DBM)}END\n",
    "a comment as heading": f"# RBW 100 kHz\n# f (MHz)  P (dBm)\n{rows(F / 1e6, DBM, delimiter=chr(9))}",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_trace(layout, read):
    assert is_the_line(read(LAYOUTS[layout]))


SEVERAL = {
    "side by side": f"{HEAD}f (Hz),Trace A,Trace B\n{rows(F, DBM + 3, DBM)}",
    "stacked": f"{HEAD}Trace Name,Trace A\n{rows(F, DBM + 3)}Trace Name,Trace B\nTrace Data\n{rows(F, DBM)}",
    "in two units": f"{HEAD}Trace A,,\n{rows(F, DBM + 3)}Trace B,,\ny-Unit,W\nValues,401\n{rows(F, WATTS)}",
}


@pytest.mark.parametrize("layout", SEVERAL)
def test_of_several_traces_the_first_is_read_with_a_word_or_the_chosen_one(layout, read):
    with pytest.warns(dd.DDTEAWarning, match="first of 2 traces is read, and not 'Trace B'"):
        (first,) = read(SEVERAL[layout])
    assert first.density == approx(DENSITY * 10**0.3, rel=1e-4) and is_the_line(read(SEVERAL[layout], trace=2))
    with pytest.raises(dd.DDTEAError, match="no trace 3"):
        read(SEVERAL[layout], trace=3)


def test_each_current_may_have_its_frequencies_and_a_name_the_bandwidth(read):
    text = f"y-Unit,dBm\nf (MHz),-6 mA,f (MHz),-7 mA\n{rows(F / 2e6, DBM, F / 1e6, DBM)}"
    first, second = read(text, "map_RBW100kHz.csv")
    assert (first.current, first.frequency[0], second.current) == approx([-6e-3, 140e6, -7e-3]) and is_the_line(
        [second]
    )


def test_a_wide_table_may_have_its_frequencies_last_but_no_column_without_a_current(read):
    text = f"-6 mA (dBm),-7 mA (dBm),f (MHz)\n{rows(DBM, DBM, F / 1e6)}"
    assert [one.current for one in read(text, "map.csv")] == approx([-6e-3, -7e-3])
    with pytest.raises(dd.DDTEAError, match="names no current"):
        read(text.replace("mA", "M A"), "map.csv")


def test_a_doubtful_minus_or_peak_voltage_is_not_passed_over(read):
    with pytest.warns(dd.DDTEAWarning, match="hyphen in the name is taken as a minus"):
        read(HEAD + rows(F, DBM), "R12-5.0mA.csv")
    with pytest.raises(dd.DDTEAError, match="may be a peak voltage"):
        read(f"f (Hz),Vpk (V)\n{rows(F, VOLTS)}")


def test_blocks_at_several_currents_are_all_read(read):
    text = HEAD + "".join(f"# I = {current} mA\n{rows(F, DBM)}\n" for current in (-6, -7))
    assert [one.current for one in read(text, "sweep.csv")] == approx([-6e-3, -7e-3])


@pytest.mark.parametrize("row", [1, 200, 401, 403, 803])
@pytest.mark.parametrize("damage", ["overload,-80", "3e8"])
def test_no_damaged_row_passes_for_the_start_of_a_trace(row, damage, read):
    lines = f"f (Hz),P (dBm)\n{rows(F, DBM)}Trace B\n{rows(F, DBM)}".split("\n")
    lines[row] = damage
    with pytest.raises(dd.DDTEAError, match=f"line {row + 1}"):
        read("\n".join(lines))


@pytest.mark.parametrize("above", ["Frequency(GHz):4.0\nPower(dBm):10\n", "Field (Oe),V (uV)\n"])
def test_a_sweep_of_the_field_is_not_called_a_frequency(above, read):
    with pytest.raises(dd.DDTEAError, match="no sweeps of a field") as caught:
        read(above + rows(F / 1e6, VOLTS))
    assert "the frequencies" not in str(caught.value)


NAMES = {
    "dot_-6.50mA_dev2a": (-6.5, None),
    "dev2A_-6.5mA": (-6.5, None),
    "dot_-6_50mA": (-6.5, None),
    "dot_I6_50mA": (6.5, None),
    "dot_–6.5mA": (-6.5, None),
    "dot_m6p5mA": (-6.5, None),
    "dot_neg6,5 mA": (-6.5, None),
    "dot4_6mA": (6, None),
    "dot_Im5p0mA_Bm300mT": (-5, -300),
    "dot_M5P25mA": (-5.25, None),
    "dot_negative_5pt25mA": (-5.25, None),
    "chip_B2_6mA": (6, None),
    "dot_6mA_30mT_inplane": (6, None),
    "dot_6mA_+0_35T": (6, 350),
    "run_3_6.5mA": (6.5, None),
    "2026-01-15_6mA": (6, None),
    "dot_-6500uA_300K_4G": (-6.5, None),
    "dot_-0.0065A": (-6.5, None),
    "coil_500mA_I=-6.5mA": (-6.5, None),
    "dot_-6.5mA_300mT": (-6.5, 300),
    "dot_0p35T_-6.5mA_20260115T1200": (-6.5, 350),
    "H-3kOe_-6.5mA": (-6.5, -300),
    "B300mTI-6.5mA": (-6.5, 300),
    "dot_Bx5mT_Bz300mT_-6.5mA": (-6.5, 300),
}


@pytest.mark.parametrize("name", NAMES)
def test_the_current_and_the_field_in_a_name(name, read):
    (one,), (milliamperes, millitesla) = read(HEAD + rows(F, DBM), f"{name}.csv"), NAMES[name]
    assert one.current == approx(milliamperes / 1e3)
    assert one.field == (None if millitesla is None else approx(millitesla / 1e3))


@pytest.mark.parametrize(
    ("name", "reason"),
    [("dot_6_50mA", "6.50 mA or 50 mA"), ("dot_n2_6mA", "2.6 mA or 6 mA"), ("500mA_-6.5mA", "several currents")],
)
def test_an_ambiguous_name_is_refused(name, reason, read):
    with pytest.raises(dd.DDTEAError, match=reason):
        read(HEAD + rows(F, DBM), f"{name}.csv")


@pytest.mark.parametrize(
    "line",
    [
        "Current: -6.5 mA (compliance 20 mA)",
        "Current limit: 20 mA\nCurrent (mA),-6.5",
        "Coil current: 2 A\n# T = 300 K, I = −6.5 mA",
        "Bias voltage: 250 mV\nBias current;-6,5;mA",
    ],
)
def test_the_current_above_a_trace(line, read):
    (one,) = read(f"{line}\nField: 3 kOe\n{HEAD}{rows(F, DBM)}", "trace.csv")
    assert (one.current, one.field) == approx((-6.5e-3, 0.3))
    with pytest.warns(dd.DDTEAWarning, match="from the name, though"):
        assert read(f"{line}\n{HEAD}{rows(F, DBM)}", "dot_6.5mA.csv")[0].current == approx(6.5e-3)


@pytest.mark.parametrize("pattern", ["coil_500mA_{}mA_{}mT.csv", "{1}mT/dot_{0}mA.csv"])
def test_two_fields_are_two_curves_and_peaks_says_what_it_took(pattern, ddtea, tmp_path):
    settings = [(current, field) for field in (300, 350) for current in (-6, -7, -8)]
    for current, field in settings:
        (path := tmp_path / "traces" / pattern.format(current, field)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"y-Unit,dBm\n{rows(F - 5e6 * current + 1e5 * field, DBM)}")
    code, output, errors = ddtea("peaks", tmp_path / "traces", "-o", tmp_path / "f.csv", "--rbw", "100kHz")
    table = np.loadtxt(tmp_path / "f.csv", delimiter=",", skiprows=1)
    assert (code, errors) == (0, "") and table[:, [0, -1]].ravel() == approx(np.ravel(settings) / 1e3)
    assert table[:, 4] == approx([1e-9] * 6, rel=1e-3)
    assert "unit: dBm, from line 1, 'y-Unit,dBm'\nbandwidth: 100 kHz, from the option\n" in output
    line = next(line for line in output.splitlines() if line.startswith(pattern.format(-7, 350)))
    assert ": frequencies 350 to 450 MHz; current -7 mA, from its name; field 350 mT, from its " in line


def test_one_trace_with_no_current_still_gives_its_line(ddtea, tmp_path):
    (tmp_path / "trace.csv").write_text(HEAD + rows(F, DBM))
    code, _, errors = ddtea("peaks", tmp_path / "trace.csv", "-o", tmp_path / "f.csv")
    current, frequency = np.loadtxt(tmp_path / "f.csv", delimiter=",", skiprows=1)[:2]
    assert code == 0 and "gives no current" in errors and np.isnan(current) and frequency == approx(330e6)


ANALYSERS = "dbuv-as-dbm dbuv-no-dbm default-unit-line nul-bytes power-first rbw-without-unit two-traces"


@pytest.mark.filterwarnings("ignore:.*and not 'Trace B'")
@pytest.mark.parametrize("folder", [*(f"analyser-{name}" for name in ANALYSERS.split()), "linewidth-narrow-span"])
def test_the_saved_traces_give_their_lines(folder, shared):
    peaks = dd.find_peaks(spectra := dd.load_spectra(shared / "laboratory" / folder / "traces"))
    first, width = (320e6, 1e6) if folder.startswith("analyser") else (327e6, 2e6)
    assert peaks.current == approx(np.linspace(-6e-3, -8e-3, 5))
    assert peaks.frequency == approx(first + 4e6 * np.arange(5), abs=0.1e6)
    assert peaks.power == approx([1e-9] * 5, rel=0.07)

    # With four points to a width the noise allows 3 %. Two of these 40 lines miss 5 % in SciPy's fit too.
    def level(megahertz, centre, width, power, floor):
        return np.log(2 * power / (np.pi * width) / (1 + 4 * ((megahertz - centre) / width) ** 2) + abs(floor))

    for one, centre, found in zip(spectra, peaks.frequency / 1e6, peaks.linewidth, strict=True):
        best = curve_fit(level, one.frequency / 1e6, np.log(one.density * 1e15), [centre, 1, 1, 0.02])[0][1] * 1e6
        assert found == approx(width, rel=0.05) or found == approx(best, rel=0.005)


def test_the_saved_sweep_of_a_lock_in_is_refused(shared):
    with pytest.raises(dd.DDTEAError, match=r"from 150 to 420 has no unit.*no sweeps of a field"):
        dd.load_spectra(shared / "laboratory" / "lockin-field-sweep" / "traces")
