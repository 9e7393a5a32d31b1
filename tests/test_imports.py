"""The traps in simulators' output folders."""

import json
import tarfile

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.io.simulators.tables import read_solver_table
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import SMALL, approx
from .references import oommf_track
from .writers import write_folder, write_ovf

CELL, MASK = SMALL.grid.cell_size, SMALL.grid.mask
TIMES, CORES = np.arange(4) * 1e-10, 0.25 * np.exp(0.5j * np.arange(4))
FRAMES = np.array([two_vortex_ansatz(SMALL, SMALL.grid, core, 1, 1) for core in CORES])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sim.out"


def is_the_track(run):
    return np.allclose(run.table["x"] + 1j * run.table["y"], CORES * SMALL.radius, rtol=0, atol=0.5e-9)


def with_table(folder, header, *columns, times=TIMES, frames=FRAMES):
    write_folder(folder, "mumax3", times, frames, CELL)
    np.savetxt(folder / "table.txt", np.column_stack(np.broadcast_arrays(*columns)), delimiter="\t", header=header)


def with_odt(folder, name, t, values, frames=FRAMES, cell=CELL):
    write_folder(folder, "oommf", TIMES, frames, cell)
    header = f"ODT 1.0\nColumns: {{Oxs_TimeDriver::Simulation time}} {{{name}}}"
    np.savetxt(folder / "dot.odt", np.column_stack([t, values]), header=header)


def test_a_series_is_known_by_what_it_holds_and_one_of_several_can_be_picked(out):
    write_folder(out, "mumax3", TIMES[:1], FRAMES[:1], CELL)
    for i, (t, m) in enumerate(zip(TIMES, FRAMES, strict=True)):
        write_ovf(out / f"free{i}.ovf", m, CELL, time=t)
        write_ovf(out / f"B_demag{i}.ovf", 0.1 * m, CELL, time=t)
    assert is_the_track(dd.import_run(out, SMALL, drive=0.0))
    for i in range(2):
        write_ovf(out / f"other{i}.ovf", FRAMES[0], CELL, time=TIMES[i])
    with pytest.raises(dd.DDTEAError, match="--series"):
        dd.import_run(out, SMALL, drive=0.0)
    assert is_the_track(dd.import_run(out, SMALL, drive=0.0, series="free*"))


def test_ubermags_inputs_and_minimisations_are_not_frames(out):
    for number, (driver, count) in enumerate({"MinDriver": 1, "TimeDriver": 4}.items()):
        drive = out / f"drive-{number}"
        write_folder(drive / "dot.out", "mumax3", TIMES[:count] + number * 1e-10, FRAMES[:count], CELL)
        (drive / "info.json").write_text(json.dumps({"driver": driver}))
        for name in ("m0.omf", "B_ext.ovf", "mumax3_regions.omf"):
            write_ovf(drive / name, FRAMES[0], CELL)
    run = dd.import_run(out, SMALL, drive=0.0)
    assert is_the_track(run) and run.t[0] == 1e-10


def test_a_loop_that_resets_the_clock_gives_stages_each_with_its_own_current(out):
    times = np.tile(TIMES[:2], 2)
    with_table(out, "t (s)\tJ.region1z (A/m2)", times, [-1e11, -1e11, -6e10, -6e10], times=times)
    with pytest.raises(dd.DDTEAError, match=r"2 stages.*--stage"):
        dd.import_run(out, SMALL)
    assert [dd.import_run(out, SMALL, stage=k).table["J"].tolist() for k in (1, 2)] == [[-1e11] * 2, [-6e10] * 2]


def test_rows_after_a_restart_replace_only_those_that_they_overlap(out):
    with_odt(
        out, "Oxs_SpinXferEvolve::average J", TIMES[[0, 1, 2, 2, 3]], np.array([1, 2, 9, 3, 4]) * 1e10 * MASK.mean()
    )
    with pytest.warns(dd.DDTEAWarning, match="averages"):
        np.testing.assert_allclose(dd.import_run(out, SMALL).table["J"], [1e10, 2e10, 3e10, 4e10])


def test_oommfs_current_counts_once_for_each_layer(out):
    layers, cell = np.repeat(FRAMES, 2, axis=2), (*CELL[:2], CELL[2] / 2)
    with_odt(out, "Oxs_SpinXferEvolve::average J", TIMES, [-5e10 * MASK.mean()] * 4, layers, cell)
    with pytest.warns(dd.DDTEAWarning, match="counts 2 times"):
        assert dd.import_run(out, SMALL.replace(cells=(24, 24, 2))).table["J"][0] == approx(-1e11)


def test_a_table_that_ends_early_is_not_extended(out):
    with_table(out, "t (s)\tJ.region1z (A/m2)", TIMES[:2], -1e11)
    with pytest.raises(dd.DDTEAError, match="runs from 0 to 1e-10"):
        dd.import_run(out, SMALL)
    assert is_the_track(dd.import_run(out, SMALL, drive=-1e11))


def test_mumax3s_average_is_given_both_ways_and_the_bias_is_not_counted_twice(out):
    with_table(out, "t (s)\tJz (A/m2)\tB_extz (T)", TIMES, -1e11 * MASK.mean(), 0.1)
    with pytest.warns(dd.DDTEAWarning, match=r"magnet alone it was -1e\+11"):
        assert not dd.import_run(out, SMALL.replace(bias_field=(0, 0, 0.1))).table["Bz"].any()


def test_an_unknown_field_and_a_temperature_are_refused_at_extraction(out):
    with_odt(out, "Oxs_FixedZeeman::Energy", TIMES, [1e-20] * 4)
    with pytest.raises(dd.DDTEAError, match="no field is known"):
        dd.extract(dd.import_run(out, SMALL, drive=-1e11))
    with pytest.raises(dd.DDTEAError, match="thermal"):
        dd.extract(dd.import_run(out, SMALL.replace(oersted=True), drive=-1e11, temperature=300))


def test_a_current_in_the_plane_is_read_with_a_word_on_its_average(out):
    with_table(out, "t (s)\tJx (A/m2)", TIMES, 1e11)
    (out / "log.txt").write_text("J = vector(1e11, 0, 0)\n")
    with pytest.warns(dd.DDTEAWarning, match="Jx are averages over the whole box"):
        assert dd.import_run(out, SMALL, drive=0.0).table["Jx"] == approx([1e11] * 4)


UP = np.zeros_like(FRAMES) + np.reshape([0, 0, 1], (1, 3, 1, 1, 1))
INSIDE = np.broadcast_to(MASK, FRAMES.shape)
FRAYED = np.broadcast_to(SMALL.grid.within(50e-9), FRAMES.shape)


@pytest.mark.parametrize(
    ("frames", "said", "cells"),
    [
        (np.where(INSIDE, FRAMES, UP), "Msat = 0", MASK.sum()),
        (np.where(INSIDE, FRAMES, np.roll(UP, 1, axis=1) * FRAYED), "EdgeSmooth", FRAYED[0, 0].sum()),
        (np.concatenate([UP * INSIDE, 0 * UP, FRAMES], axis=2), "stack of 2", MASK.sum()),
    ],
)
def test_the_magnet_is_found_and_that_is_said(out, frames, said, cells):
    write_folder(out, "mumax3", TIMES, frames, CELL)
    with pytest.warns(dd.DDTEAWarning, match=said):
        assert dd.import_run(out, SMALL, drive=0.0).grid.mask.sum() == cells


def test_nans_outside_the_magnet_are_empty_cells(out):
    write_folder(out, "mumax3", TIMES, np.where(INSIDE, FRAMES, np.nan), CELL)
    assert is_the_track(dd.import_run(out, SMALL, drive=0.0))


def test_amumaxs_zarr(out):
    store = pytest.importorskip("zarr").open_group(out, mode="w", zarr_format=2)
    store.attrs.update(dict(zip(("dx", "dy", "dz"), CELL, strict=True)))
    store["m"], store["table/t"], store["table/J.region1z"] = np.moveaxis(FRAMES, 1, -1), TIMES, np.full(4, -1e11)
    store["m"].attrs["t"] = TIMES.tolist()
    run = dd.import_run(out, SMALL)
    assert is_the_track(run) and run.table["J"][0] == -1e11


def test_a_column_of_none_is_not_data(tmp_path):
    (tmp_path / "out.txt").write_text("# time\tjcur\te_total\n0.0\tNone\t1e-18\n1e-10\tNone\t2e-18\n")
    table = read_solver_table(tmp_path / "out.txt")
    assert not table.find("jcur") and table.values[:, table.find("e_total")[0]].tolist() == [1e-18, 2e-18]


def test_an_archive_stays_inside_its_folder(out, tmp_path):
    write_folder(out, "mumax3", TIMES, FRAMES, CELL)
    with tarfile.open(tmp_path / "sim.tar", "w") as tar:
        tar.add(out / "m000000.ovf", "../m000000.ovf")
    with pytest.raises(dd.DDTEAError, match="outside the folder"):
        dd.import_run(tmp_path / "sim.tar", SMALL, drive=0.0)


def test_a_track_takes_a_drive_a_small_bz_is_left_out_and_a_wrong_sign_is_named(tmp_path):
    model, track = dd.load_model("paper"), oommf_track("drive")
    np.savetxt(tmp_path / "bare.csv", np.c_[track.t, track.x, track.y], delimiter=",", header="t,x,y", comments="")
    error = dd.validate(model, track).error_s
    assert dd.validate(model, dd.load_track(tmp_path / "bare.csv", drive=track.drive)).error_s == approx(error)
    with pytest.warns(dd.DDTEAWarning, match="Bz"):
        assert dd.validate(model, dd.Track(track.t, track.current, track.x, track.y, [0, 0, 1e-4])).error_s == error
    with pytest.warns(dd.DDTEAWarning, match="is poor"), pytest.warns(dd.DDTEAWarning, match="sign looks wrong"):
        dd.validate(model, dd.Track(track.t, -track.current, track.x, track.y))


def test_the_time_may_be_in_each_files_name(out):
    out.mkdir()
    for name, m in zip(("0", "0.1", "0.2", "0.30"), FRAMES, strict=True):
        write_ovf(out / f"m_t{name}ns.ovf", m, CELL)
    run = dd.import_run(out, SMALL, drive=0.0)
    assert is_the_track(run) and run.t == approx(TIMES)


def test_text_in_a_table_of_core_positions_is_named_and_left_out(tmp_path):
    rows = [
        "# t (s)\tJz (A/m2)\text_coreposx (m)\text_coreposy (m)",
        "0\t1e10\t0\t0",
        "current on",
        "1e-9\t1e10\t1e-9\t0",
    ]
    (tmp_path / "table.txt").write_text("\n".join(rows))
    with pytest.warns(dd.DDTEAWarning, match="line 3"):
        assert dd.load_track(tmp_path / "table.txt").x == approx([0, 1e-9])


def test_a_zarr_store_has_named_series_and_stages_and_survives_a_kill(tmp_path, ddtea):
    zarr = pytest.importorskip("zarr")
    store = zarr.open_group(path := tmp_path / "sim.zarr", mode="w", zarr_format=2)
    store.attrs.update(dict(zip(("dx", "dy", "dz"), CELL, strict=True)))
    for name, frames, times in (("m", FRAMES[:1], [0.0]), ("run", FRAMES, TIMES)):
        store.create_array(name, data=np.moveaxis(frames, 1, -1), attributes={"t": list(times)})
    for name, values in (("t", TIMES), ("Jz", -1e11 + 0 * TIMES)):
        store.create_array(f"table/{name}", data=values, compressors=None)
    (chunk := path / "table" / "Jz" / "0").write_bytes(chunk.read_bytes()[:27])
    with pytest.warns(dd.DDTEAWarning, match="3 whole rows|averages the current"):
        assert is_the_track(dd.import_run(path, SMALL))
    del store["table"]
    (path / "log.txt").write_text("amumax")
    code, said, errors = ddtea("info", path)
    assert (code, errors) == (0, "") and f"frames: {len(FRAMES)}" in said and "one vortex core" in said
    store.create_array("loop", data=np.moveaxis(np.r_[FRAMES[::-1], FRAMES], 1, -1), attributes={"t": [*TIMES, *TIMES]})
    with pytest.raises(dd.DDTEAError, match="several series: loop, run"):
        dd.import_run(path, SMALL, drive=0.0)
    assert is_the_track(dd.import_run(path, SMALL, drive=0.0, series="loop", stage=2))
