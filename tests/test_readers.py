"""OVF files, simulators' tables, and what import says about them."""

import contextlib
import json
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ddtea_jax as dd
from ddtea_jax.io.simulators.tables import read_solver_table
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import SMALL, approx
from .writers import write_folder, write_ovf

SIZE = (1e-9, 2e-9, 3e-9)
FIELDS = arrays(np.float32, st.tuples(st.just(3), *[st.integers(1, 3)] * 3), elements=st.floats(-1e6, 1e6, width=32))
FORMATS = st.fixed_dictionaries(
    {
        "version": st.sampled_from([1, 2]),
        "width": st.sampled_from([0, 4, 8]),
        "newline": st.sampled_from(["\n", "\r\n"]),
    }
)
LAYOUTS = st.sampled_from(["mumax3", "mumax+", "oommf"])


@pytest.mark.parametrize(
    ("name", "cells", "mean"),
    [
        ("m_full000001.ovf", [20, 10, 4], [0.15398, 0.96531, 0.21089]),
        ("vortex_dynamics-Oxs_MinDriver-Magnetization-00-0000119.omf", [20, 20, 1], [0, 0, 0.02294]),
        ("mumax-bin4-windows.ovf", [128, 32, 1], [0.99504, 0.0995, 0]),
        ("mumax-txt-linux.ovf", [24, 12, 4], [0.99504, 0.0995, 0]),
        ("ovf2-bin8_different-case.ovf", [25, 25, 6], [0.00628, -0.3282, 0.00783]),
        ("skyrmion-disk.omf", [20, 20, 2], [0, 0, 0.64492]),
        ("stdprob5.omf", [50, 50, 5], [0, 0, 0.02749]),
        ("stdprob3v-reg.omf", [15, 15, 15], [0, 0, 0.34416]),
    ],
)
def test_other_peoples_snapshots(shared, ddtea, name, cells, mean):
    facts = json.loads(ddtea("info", shared / "public" / name, "--json")[1])
    assert facts["cells"] == cells and facts["mean_m"] == approx(mean, abs=1e-5)
    if name.startswith("m_full"):
        assert facts["time"] == 2e-12
    if name.startswith("vortex"):
        assert facts["time"] is None and facts["core"]["polarity"] == 1
    if name.startswith("skyrmion"):
        assert facts["magnetic_cells"] == 632 and "core" not in facts


def test_other_peoples_tables(shared):
    assert read_solver_table(shared / "public" / "vortex_dynamics.odt").values.shape == (250, 19)
    table = read_solver_table(shared / "public" / "mumax3c_table.txt")
    assert table.times[0] == 1e-12 and table.values[1, table.find("mx")[0]] == approx(0.15398, abs=1e-5)


@given(values=FIELDS, form=FORMATS, time=st.floats(0, 1e-5))
def test_any_ovf_reads_back(tmp_path, values, form, time):
    write_ovf(tmp_path / "m.ovf", values, SIZE, time=time, **form)
    ovf = dd.read_ovf(tmp_path / "m.ovf")
    np.testing.assert_array_equal(ovf.values, values)
    assert (ovf.cell_size, ovf.time) == (SIZE, time)


@given(values=FIELDS, form=FORMATS, share=st.floats(0, 1))
def test_a_truncated_ovf_is_refused(tmp_path, values, form, share):
    write_ovf(path := tmp_path / "cut.ovf", values, SIZE, **form)
    data = path.read_bytes()
    path.write_bytes(data[: int(share * (data.rindex(b"# End: Data") - 1))])
    with pytest.raises(dd.DDTEAError, match=r"cut\.ovf"):
        dd.read_ovf(path)


def damage(path, share, junk):
    data = path.read_bytes()
    place = int(share * len(data))
    path.write_bytes(data[:place] + junk + data[place + len(junk) :])


@given(values=FIELDS, form=FORMATS, share=st.floats(0, 1), junk=st.binary(min_size=1, max_size=6))
def test_a_damaged_ovf_is_refused_or_finite(tmp_path, values, form, share, junk):
    write_ovf(path := tmp_path / "m.ovf", values, SIZE, time=1e-9, **form)
    damage(path, share, junk)
    with contextlib.suppress(dd.DDTEAError):
        assert np.isfinite(dd.read_ovf(path).values).all()


def table_file(folder, layout, rows):
    write_folder(folder, layout, [], [], SIZE, table=np.transpose(rows))
    return next(folder.iterdir())


@given(layout=LAYOUTS, rows=arrays(float, st.tuples(st.integers(1, 5), st.just(3)), elements=st.floats(-1e12, 1e12)))
def test_any_table_reads_back(tmp_path_factory, layout, rows):
    table = read_solver_table(table_file(tmp_path_factory.mktemp("t") / "out", layout, rows))
    columns = [
        table.times,
        *(table.values[:, table.find(name)[0]] for name in ("jz|jcurz|average j", "e_total|total energy")),
    ]
    np.testing.assert_array_equal(np.transpose(columns), rows)


@given(layout=LAYOUTS, share=st.floats(0, 1), junk=st.binary(min_size=1, max_size=6))
def test_a_damaged_table_is_refused_or_finite(tmp_path_factory, layout, share, junk):
    damage(path := table_file(tmp_path_factory.mktemp("t") / "out", layout, np.arange(12.0).reshape(4, 3)), share, junk)
    with contextlib.suppress(dd.DDTEAError), warnings.catch_warnings(action="ignore"):
        table = read_solver_table(path)
        assert np.isfinite(table.values).all() and table.values.shape[1] == len(table.names)


def test_ovf_1s_multiplier_and_a_step_size_of_zero(tmp_path):
    extra = ["valuemultiplier: 8e5", "xmin: 0", "xmax: 8e-9"]
    write_ovf(tmp_path / "m.omf", np.ones((3, 1, 1, 2)), (0, 1e-9, 1e-9), version=1, extra=extra)
    ovf = dd.read_ovf(tmp_path / "m.omf")
    assert np.all(ovf.values == 8e5) and ovf.cell_size[0] == 4e-9


@pytest.mark.parametrize(("nodes", "message"), [(b"100000000000", "claims a mesh"), (b"16000000", "truncated|damaged")])
@pytest.mark.parametrize("width", [0, 8])
def test_a_huge_mesh_is_refused_without_allocating_it(tmp_path, nodes, message, width):
    write_ovf(path := tmp_path / "huge.ovf", np.ones((3, 1, 1, 2)), SIZE, width=width)
    path.write_bytes(path.read_bytes().replace(b"xnodes: 2", b"xnodes: " + nodes))
    tracemalloc.start()
    with pytest.raises(dd.DDTEAError, match=rf"huge\.ovf.* ({message})"):
        dd.read_ovf(path)
    assert tracemalloc.get_traced_memory()[1] < 10e6
    tracemalloc.stop()


def test_nans_are_refused(tmp_path):
    write_ovf(tmp_path / "m.ovf", np.full((3, 1, 1, 1), np.nan), SIZE)
    for read, path in (
        (dd.read_ovf, tmp_path / "m.ovf"),
        (read_solver_table, table_file(tmp_path / "out", "mumax3", [[0, np.nan, 1]])),
    ):
        with pytest.raises(dd.DDTEAError, match=rf"{path.name}.*NaN"):
            read(path)


@pytest.fixture
def folder(tmp_path):
    frames = [two_vortex_ansatz(SMALL, SMALL.grid, 0.1 * i, 1, 1) for i in range(3)]
    write_folder(
        tmp_path / "out",
        "oommf",
        [0, 1e-10, 3e-10],
        frames,
        SMALL.grid.cell_size,
        table=[[0, 3e-10], [-1e11, -1e11], [1e-18, 1e-18]],
    )
    return tmp_path / "out"


@pytest.mark.parametrize(("key", "value"), [("radius", 60e-9), ("saturation_magnetization", 7e5), ("thickness", 5e-9)])
def test_a_configuration_that_contradicts_the_files_is_refused(folder, key, value):
    with pytest.raises(dd.DDTEAError, match=f"shows {key}"):
        dd.import_run(folder, SMALL.replace(**{key: value}), drive=-1e11)


def test_lesser_disagreements_are_warned_of(folder):
    with pytest.warns(dd.DDTEAWarning) as caught:
        run = dd.import_run(folder, SMALL.replace(cells=(48, 48, 1)), drive=2e11)
    text = " ".join(str(warning.message) for warning in caught)
    assert "files' mesh is used" in text and "given drive differs" in text and "total energy differs" in text
    assert run.device.cells == (24, 24, 1) and np.all(run.table["J"] == 2e11)


def test_a_failed_import_leaves_nothing(folder, tmp_path):
    last = sorted(folder.glob("*.omf"))[-1]
    last.write_bytes(last.read_bytes()[:2000])
    with pytest.raises(dd.DDTEAError, match=f"{last.name} is truncated"):
        dd.import_run(folder, SMALL, drive=-1e11, path=tmp_path / "run.h5")
    assert list(tmp_path.iterdir()) == [folder]


def test_a_disc_whose_centre_is_off_the_grid(tmp_path):
    box = dd.Grid(np.ones((1, 30, 30), bool), SMALL.grid.cell_size, (5.3e-9, -2.9e-9))
    grid = dd.Grid(box.within(SMALL.radius), box.cell_size, box.offset)
    write_folder(tmp_path / "out", "mumax3", [0], [two_vortex_ansatz(SMALL, grid, 0.25, 1, 1)], grid.cell_size)
    run = dd.import_run(tmp_path / "out", SMALL.replace(cells=(30, 30, 1)), drive=-1e11)
    assert np.hypot(run.table["x"][0] - 12e-9, run.table["y"][0]) < 0.3e-9
    assert run.grid.is_disc(SMALL.radius) and not run.grid.has_quarter_turn_symmetry
