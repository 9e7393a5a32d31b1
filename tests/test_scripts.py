"""What a simulator's script says of its frames, and the positions that follow from it."""

import warnings

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.io.simulators.mif import read_mif
from ddtea_jax.io.simulators.mumax3_logs import read_mumax3_log

from .conftest import approx
from .writers import FILM, skyrmions, walls, write_folder, write_ovf

X, Y = FILM.grid.positions
CELL, LENGTH = 4e-9, 112e-9
TIMES = 1e-10 * np.arange(4)
LOG = """//mumax 3.10 [linux_amd64]
SetGridSize(28, 18, 1)
SetCellSize(4e-9, 4e-9, 1e-9)
Msat = 1e6
Aex = 15e-12
alpha = 0.1
Ku1 = 9e5
AnisU = vector(0, 0, 1)
Dind = 1.4e-3
OpenBC = true
{}
AutoSave(m, 1e-10)
Run(3e-10)
"""


def write_table(folder, columns):
    heading = "\t".join(f"{name} ({'s' if name == 't' else 'm' * name.startswith('ext')})" for name in columns)
    np.savetxt(
        folder / "table.txt", np.column_stack(np.broadcast_arrays(*columns.values())), "%.7g", "\t", header=heading
    )
    return folder / "table.txt"


def means(frames):
    return dict(zip(("mx", "my", "mz"), np.mean(frames, axis=(2, 3, 4)).T, strict=True))


def said_by(function, *arguments, **options):
    """Its result, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(one.message) for one in caught)


@pytest.fixture
def out(tmp_path):
    write_folder(tmp_path / "sim.out", "mumax3", TIMES, [walls(X, [k * 3e-9]) for k in range(4)], FILM.grid.cell_size)
    return tmp_path / "sim.out"


def imported(out, lines, device=FILM, texture=None, **options):
    (out / "log.txt").write_text(LOG.format(lines))
    return said_by(dd.import_run, out, device, texture=texture or dd.Wall(), **options)


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        ("ALPHA=0.2 // alpha = 0.3", [0.2]),
        ("/* alpha = 0.5\n*/ //alpha = 0.4", [0.1]),
        ("lambda0 := 0.3; a := lambda0 / 3\nalpha = 2 * a * cos(2*pi) + pow(10, -1)", [0.3]),
        ("alpha = 1\nrun(1e-9)\nalpha = 0.02", [0.02]),
        ("alpha.SetRegion(1, 0.5)", [0.1, 0.5]),
        ("alpha = 0.1 + t * 1e8", [None]),
        ("a := 0.1\nfor i := 0; i < 3; i++ {\talpha = a\ta = a + 0.1\trun(1e-9)\tsave(m)}", [None]),
        ("for i := 0; i < 3; i++ {\talpha = 0.4\trun(1e-9)\tsave(m)}\nalpha = .5", [0.4, 0.5]),
        ("for i := 0; i < 3; i++ {\trun(1e-9)\tsave(m)\talpha = 0.1 * i}\nalpha = 0.1", [0.1, None]),
        ("TableAutoSave(1e-11)\nalpha = 1\nrun(1e-9)\nalpha = 0.02", [0.02]),
        ("n := 2\nif n > 1 {\talpha = 0.4} else {\talpha = 0.3}", [None]),
        ('if true {\tprint("alpha = 7")} else if false {\tprint(1)} else {\tprint(2)}\nalpha = 0.7', [0.7]),
        ('alpha = __import__("os").getpid()', [None]),
    ],
)
def test_a_setting_has_the_values_of_the_recorded_runs(lines, values, tmp_path):
    (tmp_path / "log.txt").write_text(LOG.format(lines))
    found = read_mumax3_log(tmp_path / "log.txt").settings["damping"].values
    assert [one and round(one[0], 12) for one in found] == values


def test_a_script_that_agrees_gives_no_word_and_its_constant_drive(out):
    device = FILM.replace(spin_polarization=0.4, nonadiabaticity=0.2)
    run, said = imported(out, "Pol = 0.4\nxi = 0.2\nJ = vector(-2e11, 0, 0)\nB_ext = vector(0, 0, 5e-3)", device)
    assert said == "" and run.table["Jx"] == approx([-2e11] * 4) and run.table["Bz"] == approx([5e-3] * 4)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("Msat = 1.1e6", "Msat = 1.1e+06, and the configuration saturation_magnetization = 1e+06"),
        ("alpha = 0.3", "alpha = 0.3"),
        ("Ku1.setregion(2, 7e5)", "Ku1 = 900000 and 700000 in places"),
        ("AnisU = vector(1, 0, 0)", "axis [1.0, 0.0, 0.0]"),
        ("Dind = -1.4e-3", "other sign, dmi = -0.0014"),
        ("J = vector(1e11, 0, 0)", "Pol = 1, and the configuration spin_polarization = 0"),
        ("FixedLayer = vector(0, 1, 0)\nJ = vector(0, 0, 1e11)", "for a spin-orbit torque, give spin_hall_angle"),
        ("B_ext.SetRegion(1, vector(0, 0, 0.1))", "B_ext by region"),
        ("OpenBC = false", "Neumann edges"),
        ("Temp = 300", "thermal noise at 300 K"),
        ("Dbulk = 1e-3", "bulk DMI"),
        ("EnableDemag = false", "no demagnetising field"),
        ("SetMesh(28, 18, 1, 4e-9, 4e-9, 1e-9, 0, 3, 0)", "periodic boundaries along y"),
        ("B_ext = vector(0, 0, 0.01 * sin(1e9 * t))", "a field that is not constant"),
        ("SetGridSize(28, 18, 3)\nJ = vector(0, 0, 1e11)", "whole box's height, 3e-09 m"),
    ],
)
def test_whatever_is_not_the_devices_is_named(lines, words, out):
    assert words in imported(out, lines)[1]


def test_a_logged_temperature_or_an_unknown_current_is_not_passed_over(out):
    with warnings.catch_warnings(action="ignore"), pytest.raises(dd.DDTEAError, match="thermal noise"):
        dd.extract(imported(out, "Temp = 300")[0])
    for lines in ("J = vector(1e11 * sin(1e9 * t), 0, 0)", "J.SetRegion(1, vector(0, 0, 1e11))"):
        with pytest.raises(dd.DDTEAError, match="has the current"):
            imported(out, lines)


def test_an_oersted_mask_hides_no_other_field_and_one_shift_is_no_window(out):
    mask, device = "B_ext.Add(mask, 1)\nShift(2)", FILM.replace(oersted=True)
    run, said = imported(out, f"B_ext = vector(0, 0, 0.1)\n{mask}", device)
    assert said == "" and run.table["Bz"] == approx([0.1] * 4)
    assert "not constant" in imported(out, f"B_ext = vector(sin(t), 0, 0)\n{mask}", device)[1]
    assert "varies in space" in imported(out, mask)[1]


def test_ubermags_uniform_field_is_read_from_its_file(out):
    write_ovf(out.parent / "B_ext.ovf", 0 * walls(X, [0]) + np.reshape([0, 0, 0.02], (3, 1, 1, 1)), FILM.grid.cell_size)
    run, said = imported(out, 'B_ext.add(LoadFile("/elsewhere/B_ext.ovf"), 1)')
    assert said == "" and run.table["Bz"] == approx([0.02] * 4)


@pytest.mark.parametrize(
    ("lines", "current"),
    [
        ("Pol = 0.15\nFixedLayer = vector(0, 1, 0)", {"Jx": 2e11}),
        ("Pol = 0.3\nFixedLayer = vector(0, -2, 0)", {"Jx": -4e11}),
        ("Pol = 0.15\nFixedLayer = vector(1, 0, 0)\nFixedLayerPosition = FIXEDLAYER_BOTTOM", {"Jy": 2e11}),
        ("Pol = 0.15\nFixedLayer = vector(0, 1, 0)\nFreeLayerThickness = 2e-9", {"Jx": 1e11}),
    ],
)
def test_a_spin_orbit_torque_that_is_written_as_slonczewskis_becomes_the_current_in_the_plane(lines, current, out):
    device, ((name, value),) = FILM.replace(spin_hall_angle=0.15), current.items()
    table = write_table(out, {"t": TIMES, "mz": 0.1, "Jz": 2e11})
    run, said = imported(out, lines, device)
    track, also = said_by(dd.load_track, table, device)
    assert said == also and said.startswith("log.txt writes the spin-orbit torque") and said.count(". ") == 0
    assert all(one[name] == approx([value] * 4) and not one["J"].any() for one in (run.table, track.table))


MIF = """# MIF 2.2
set pi [expr {4*atan(1.0)}]
Parameter damping 0.2 ;# alpha 0.7
set K 9e5
if {$damping > 0} { set K 8e5 }
Specify Oxs_PeriodicRectangularMesh:mesh {cellsize {4e-9 4e-9 1e-9} atlas :atlas periodic x}
Specify Oxs_UniformExchange {A 15e-12}
Specify Oxs_UniaxialAnisotropy [subst {K1 $K axis {0 0 1}}]
Specify Oxs_DMI_Cnv_z:dmi {
  D 0.0014
}
Specify Oxs_DMI_T {D 1e-3}
set H 10; set h 1e-9
Specify Oxs_FixedZeeman [subst {field {0 0 $H} multiplier [expr {1e-3/(4e-7*$pi)}]}]
set H 50
Specify UHH_ThetaEvolve:evolver [subst {alpha [expr {$damping / 2}] gamma_G -2.4e5 temperature 60}]
Specify Oxs_TimeDriver {Ms {Oxs_UniformScalarField {value 1e6}} m0 :start}
"""


def test_oommfs_problem_file_gives_its_numbers_in_our_conventions(tmp_path):
    (tmp_path / "film.mif").write_text(MIF)
    script = read_mif(tmp_path / "film.mif")
    expected = {"damping": 0.1, "dmi": -1.4e-3, "gamma": 1.90986e11, "temperature": 60, "saturation_magnetization": 1e6}
    assert [script.number(name, np.nan) for name in expected] == approx(list(expected.values()), rel=1e-5)
    assert script.constant("field") == approx([0, 0, 0.01]) and "anisotropy" not in script.settings
    assert script.periodic == (True, False) and script.other_physics == (
        "bulk DMI (Oxs_DMI_T)",
        "no demagnetising field",
    )


def test_oommfs_other_spellings(tmp_path):
    (tmp_path / "film.mif").write_text(
        "Parameter H 8e3\nSpecify Oxs_DMExchange6Ngbr {default_D 0 atlas :a D {a a 2e-3}}\nSpecify Oxs_Demag {}\n"
        "Specify Oxs_FixedZeeman [subst {field {$H 0 0}}]\n"
        "Specify Oxs_EulerEvolve {alpha 0.5 gamma_LL 2e5 do_precess 0}"
    )
    script = read_mif(tmp_path / "film.mif")
    assert [script.number("dmi", 0), script.number("gamma", 0)] == approx([2e-3, 2.5e5 / (4e-7 * np.pi)])
    assert "field" not in script.settings and script.other_physics == ("no precession (do_precess 0)",)


def test_a_wall_that_turns_against_the_configured_dmi_is_noticed(out):
    assert "other sign, dmi = 0.0014" in said_by(dd.import_run, out, FILM.replace(dmi=-1.4e-3), texture=dd.Wall())[1]


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("column", ["ext_dwpos", "ext_dwxpos", "ext_dwxpos, as a place"])
def test_a_wall_goes_on_through_a_moving_window(column, polarity, tmp_path):
    """The frames lie between the table's rows."""

    def window(t):
        place = -37.0 * t
        shift = CELL * np.fix(place / CELL)
        return place, shift, [polarity * walls(X, [inside]) for inside in place - shift]

    t, times = np.linspace(0, 3e-9, 41), np.linspace(0, 3e-9, 8)
    place, shift, frames = window(t)
    out = tmp_path / "sim.out"
    write_folder(out, "mumax3", times, window(times)[2], FILM.grid.cell_size)
    logged = {"ext_dwpos": shift, "ext_dwxpos": shift + means(frames)["mx"] * LENGTH / 2}.get(column, place)
    table = write_table(out, {"t": t, **means(frames), column.split(",")[0]: logged})
    run, said = imported(out, "ext_centerWall(2)\nB_ext = vector(0, 0, 0.01)")
    track = said_by(dd.load_track, table, FILM)[0]
    assert "a moving window (ext_centerWall)" in said and "mz" not in track.table
    assert run.table["x"] == approx(window(times)[0], abs=0.01e-9) and track.x == approx(place, abs=0.01e-9)
    with pytest.raises(dd.DDTEAError, match="moving window"):
        dd.extract(run)


def test_ext_dwxpos_counts_the_empty_cells_of_the_box(tmp_path):
    t = np.linspace(0, 1e-9, 21)
    shift = CELL * np.fix(37.0 * t / CELL)
    columns = means([walls(X, [inside]) for inside in 37.0 * t - shift])
    logged = shift + 18 / 25 * columns["mx"] * LENGTH / 2
    table = write_table(tmp_path, {"t": t, **columns, "ext_dwxpos": logged, "B_extz": 0.01})
    track, said = said_by(dd.load_track, table, FILM)
    assert track.x is None and "ext_dwxpos is left out" in said
    (tmp_path / "log.txt").write_text(LOG.format("SetGridSize(28, 25, 1)"))
    assert said_by(dd.load_track, table, FILM)[0].x == approx(37.0 * t, abs=0.01e-9)


def test_oommfs_fixed_field_adds_to_that_of_its_table(out):
    (out / "film.mif").write_text("Specify Oxs_FixedZeeman {field {8000 0 0}}\nSpecify Oxs_UZeeman {}")
    names = "{Oxs_TimeDriver::Simulation time} Oxs_UZeeman::Bx Oxs_UZeeman::Bz"
    (out / "film.odt").write_text(f"# ODT 1.0\n# Columns: {names}\n# Units: s mT mT\n0 0 5\n1e-10 0 5\n3e-10 0 5\n")
    for bias, left in ((0, 0.010053), (0.01005, 0)):
        run = dd.import_run(out, FILM.replace(bias_field=(bias, 0, 0)), texture=dd.Wall())
        assert (run.table["Bx"][0], run.table["Bz"][0]) == approx([left, 5e-3], abs=1e-6)


def test_a_moving_window_with_no_logged_shift_is_refused(out):
    with pytest.raises(dd.DDTEAError, match=r"TableAdd\(ext_dwpos\)"):
        imported(out, "ext_centerWall(2)")


def bubble_columns(frames):
    """As mumax3 takes them: the centroid of 1 − mz, counted from the cell n/2."""
    weight = 1 - np.array(frames)[:, 2]
    weight = np.where(weight < 0.25, 0, weight)
    return {
        f"ext_bubblepos{name}": np.sum(weight * r, axis=(1, 2, 3)) / weight.sum(axis=(1, 2, 3)) - CELL / 2
        for name, r in (("x", X), ("y", Y))
    }


@pytest.mark.parametrize("has_a_log", [True, False])
def test_a_skyrmion_goes_on_through_a_moving_window(has_a_log, tmp_path):
    place = np.outer(TIMES, [310.0, -170.0])
    shift = CELL * np.floor(place / CELL)
    frames, out = [skyrmions(X, Y, [inside]) for inside in place - shift], tmp_path / "sim.out"
    write_folder(out, "mumax3", TIMES, frames, FILM.grid.cell_size)
    columns = {
        name: values + moved for (name, values), moved in zip(bubble_columns(frames).items(), shift.T, strict=True)
    }
    write_table(out, {"t": TIMES, **means(frames), **columns})
    if has_a_log:
        (out / "log.txt").write_text(LOG.format("ext_BubbleMz = -1\next_centerBubble()"))
    run, said = said_by(dd.import_run, out, FILM, texture=dd.Skyrmion())
    assert "a moving window" in said and np.c_[run.table["x"], run.table["y"]].ravel() == approx(
        place.ravel(), abs=0.05e-9
    )


def test_a_skyrmion_goes_on_across_periodic_edges(tmp_path):
    t, out = np.linspace(0, 3e-9, 61), tmp_path / "sim.out"
    place = np.outer(t, [-75.0, 0.0]) + np.array([5e-9, 3e-9])
    images = LENGTH * np.c_[np.arange(-1, 4), np.zeros(5)]
    frames = [skyrmions(X, Y, here + images) for here in place]
    write_folder(out, "mumax3", t, frames, FILM.grid.cell_size)
    table = write_table(out, {"t": t, **means(frames), **bubble_columns(frames)})
    assert "If the box is periodic" in said_by(dd.import_run, out, FILM, texture=dd.Skyrmion())[1]
    run, said = imported(out, "SetPBC(2, 2, 0)\next_BubbleMz = -1", texture=dd.Skyrmion())
    track, also = said_by(dd.load_track, table, FILM)
    assert "periodic boundaries along x and y" in said and "interpolated" in also
    assert np.c_[run.table["x"], run.table["y"]].ravel() == approx(place.ravel(), abs=0.05e-9)
    assert np.c_[track.x, track.y].ravel() == approx(place.ravel(), abs=0.3e-9)
    (out / "log.txt").write_text(LOG.format(""))
    assert "does not follow the skyrmion" in said_by(dd.load_track, table, FILM)[1]


def test_a_tables_constant_field_is_a_drive_beyond_the_bias(tmp_path):
    table = write_table(tmp_path, {"t": TIMES, "mz": 0.1, "B_extx": 0, "B_exty": 0, "B_extz": 0.31})
    biased = FILM.replace(bias_field=(0, 0, 0.3))
    assert dd.load_track(table, biased).field[:, 2] == approx([0.01] * 4)
    assert dd.load_drive(table, biased)[0].bz(1e-10) == approx(0.01, rel=1e-5)
    with pytest.warns(dd.DDTEAWarning, match="no current flows"):
        dd.load_track(table, biased.replace(spin_polarization=0.3))
