"""The names of a user's coordinates stay text: in tables, in netlists and in files."""

import dataclasses
import json
import re

import h5py
import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import DATA

pytestmark = pytest.mark.quick_compilation


def wall_with(name, unit="rad", observables=()):
    members = {"coordinates": (dd.Coordinate("x"), dd.Coordinate(name, unit, True)), "observables": observables}
    return type("Named", (dd.Wall,), members)()


@pytest.mark.parametrize("name", ["a\n.end", "=1+1,b", "@sum", "a;b", "a/b", "", "x", "t", "J", 3])
def test_a_name_that_would_not_stay_text_is_refused(name):
    with pytest.raises(dd.DDTEAError, match=re.escape(repr(name))):
        wall_with(name)


def test_so_is_such_a_unit_and_an_observable_that_has_a_terms_name():
    with pytest.raises(dd.DDTEAError, match="would split a heading"):
        wall_with("angle", "rad),=1+1")
    with pytest.raises(dd.DDTEAError, match="an observable 'energy', because a model stores"):
        wall_with("angle", observables=(dd.Coordinate("energy", "J"),))


@pytest.mark.parametrize("name", ["D", "mz", "s"])
def test_a_name_that_some_tables_have_is_kept_with_a_warning(name):
    with pytest.warns(dd.DDTEAWarning, match=f"a column {name} of their own"):
        assert wall_with(name).coordinates[1].name == name


@pytest.mark.parametrize(
    ("name", "pin"),
    [("tilt angle", "q2_tilt_angle"), ("φ", "q2__"), ("top", "q2_top"), ("Vx", "q2_Vx"), ("theta", "theta")],
)
def test_any_other_name_is_one_pin(name, pin, tmp_path):
    model = dataclasses.replace(dd.load_model(DATA / "wall_v3.json"), texture=wall_with(name))
    dd.export_cell(model.with_junction(resistance=50, tmr=1), tmp_path / "cell.cir")
    line = re.search(r"(?m)^\.subckt.*", (tmp_path / "cell.cir").read_text())[0]
    assert line.split()[2:7] == ["top", "bottom", "xpin", f"{pin}pin", "outside"]


@pytest.mark.wide
@pytest.mark.parametrize(
    "name", ["domain", "dx", "n"]
)  # the node of dx would be ddx, and the start of n a formula's n0
def test_a_name_that_verilog_reserves_still_compiles(name, model, tmp_path):
    openvaf = pytest.importorskip("openvaf_py", reason="openvaf-py is not installed; it is the extra 'veriloga'")
    named = type("Named", (dd.Vortex,), {"coordinates": (dd.Coordinate("x"), dd.Coordinate(name))})()
    junction = dataclasses.replace(model, texture=named).with_junction(resistance=50, tmr=1)
    dd.export_cell(junction, tmp_path / "cell.va")
    assert len(openvaf.compile_va(str(tmp_path / "cell.va"))) == 1


def test_a_stored_model_with_such_names_opens_with_safe_ones(ddtea, tmp_path):
    document = json.loads((DATA / "wall_v3.json").read_text())
    document["texture"] |= {"shipped": False, "coordinates": [["=1+1,b", "m", False], ["a\n.end", "rad", True]]}
    (tmp_path / "wall.json").write_text(json.dumps(document))
    (tmp_path / "drive.csv").write_text("t (ns),Bz (mT)\n0,0\n2,1\n")
    tracks = []
    for model in (DATA / "wall_v3.json", tmp_path / "wall.json"):
        code, _, errors = ddtea(
            "predict", model, "--drive", tmp_path / "drive.csv", "-o", tmp_path / "x.csv", "--overwrite"
        )
        tracks.append((tmp_path / "x.csv").read_text().splitlines())
    assert code == 0 and "is read as '_1+1_b'" in errors and tracks[0][1:] == tracks[1][1:]
    assert tracks[1][0].startswith("t (s),J (A/m2),_1+1_b (m),a_.end (rad),")


def test_a_stored_run_with_such_a_name_opens_whole(tmp_path):
    run = dd.load_run(DATA / "run_v2.h5")
    dd.save_run(run, tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        texture = json.loads(file.attrs["texture"]) | {"shipped": False}
        file.attrs["texture"] = json.dumps(texture | {"coordinates": [["x", "m", False], ["=1+1,b", "m", False]]})
        file.move("table/y", "table/=1+1,b")
    with pytest.warns(dd.DDTEAWarning, match="cannot head a column"):
        np.testing.assert_array_equal(dd.load_run(tmp_path / "run.h5").table["_1+1_b"], run.table["y"])
