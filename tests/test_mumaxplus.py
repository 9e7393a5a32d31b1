import importlib.util
import inspect
import json
import os
import subprocess
import sys
import weakref

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics import mumaxplus_backend
from ddtea_jax.micromagnetics.initial import displaced_vortex
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.studies.backends import compare_backends

from .conftest import ROOT, SMALL, SMALL_TOML, approx

STANDIN = ROOT / "tests" / "standin"
needs_wheel = pytest.mark.skipif(
    importlib.util.find_spec("mumaxplus") is None, reason="the extra [mumaxplus] is not installed"
)


@pytest.fixture(autouse=True)
def forget_the_probe():
    mumaxplus_backend.require_mumaxplus.cache_clear()


@pytest.fixture
def standin(monkeypatch):
    monkeypatch.syspath_prepend(STANDIN)
    monkeypatch.setenv("PYTHONPATH", str(STANDIN), prepend=os.pathsep)
    monkeypatch.setattr(sys, "argv", ["ddtea", "--help"])  # which the import would act on, if it saw it
    yield
    sys.modules.pop("mumaxplus", None)


@pytest.mark.wide
@pytest.mark.quick_compilation
def test_back_ends_agree_with_every_term_on_two_layers(standin):
    device = SMALL.replace(cells=(24, 24, 2), slonczewski_lambda=1.5, epsilon_prime=0.05)
    gap = compare_backends(device, 0.5e-9)
    assert gap.s < 1e-4 and gap.phase < 1e-3 and gap.energy < 1e-4
    assert gap.acceptable and list(gap.effects) == ["J", "J's Oersted field", "Bx", "By", "Bz"]


STRIP = """
[dot]\nshape = "rectangle"\nsize = [96e-9, 16e-9]\nthickness = 2e-9\n[mesh]\ncells = [24, 4, 1]\n[wall]\npolarity = -1
[material]\nsaturation_magnetization = 1e6\nexchange_stiffness = 1.5e-11\ndamping = 0.3\nanisotropy = 8e5\ndmi = 5e-4
[torque]\nspin_polarization = 0.5\nnonadiabaticity = 0.2\nspin_hall_angle = 0.1
[range]\nJx = [-1e12, 1e12]\nK = [7e5, 9e5]\nD = [4e-4, 6e-4]
"""


@pytest.mark.slow
def test_the_comparison_drives_a_wall_through_each_input_and_names_one_that_is_miswired(
    standin, ddtea, tmp_path, monkeypatch
):
    (tmp_path / "strip.toml").write_text(STRIP)
    command = ("compare-backends", "--config", tmp_path / "strip.toml", "--duration", 2e-10)
    code, output, _ = ddtea(*command)
    assert code == 0 and "for a wall" in output
    assert all(f"of {name} " in output for name in ("Bz", "Jx by Zhang-Li", "Jx by spin-orbit", "K", "D"))
    right = mumaxplus_backend._now
    monkeypatch.setattr(mumaxplus_backend, "_now", lambda *args: right(*args) * (1.1 if args[2] == "Jy" else 1))
    code, output, _ = ddtea(*command)
    assert code == 1 and [line.split()[5] for line in output.splitlines() if "WRONG" in line] == ["Jy", "Jy"]


def at_rest():
    return mumaxplus_backend.MumaxPlusBackend(
        SMALL, SMALL.grid, dd.Drive(0.0), {"m": displaced_vortex(SMALL, 0.3, 1, -1)}
    )


def test_a_run_that_ends_early_is_taken_up_again(standin):
    backend = at_rest()
    clock = backend.world.timesolver
    backend.advance(0, 1)
    assert clock.time == approx(10e-12)
    clock.run(10e-12)
    assert clock.time < 19.99e-12


def test_a_finished_run_frees_its_world(standin):
    backend = at_rest()
    magnet, alive = backend.magnet, weakref.ref(backend)  # the magnet holds the time terms
    del backend
    assert alive() is None and magnet.jcur is not None


def test_a_run_that_is_microseconds_old_keeps_its_clock(standin):
    state, sample = (
        {"m": displaced_vortex(SMALL, 0.3, 1, -1)},
        400_000,
    )  # at 4 µs a float32 clock moves by 0.45 ps or not at all
    drive = dd.Drive(-1e11, bx=dd.Sine(0, 5e-3, 10e9))
    theirs, ours = (
        kind(SMALL, SMALL.grid, drive, state).advance(sample, 10)
        for kind in (mumaxplus_backend.MumaxPlusBackend, JaxBackend)
    )
    assert np.abs(theirs.m[-1] - state["m"]).max() > 0.5
    np.testing.assert_allclose(theirs.m, ours.m, atol=5e-3)


@pytest.mark.slow
def test_resume(standin, tmp_path):
    options = {"backend": "mumaxplus", "s0": 0.3}
    dd.simulate(SMALL, duration=0.05e-9, path=tmp_path / "run.h5", **options)
    resumed = dd.simulate(SMALL, duration=0.1e-9, path=tmp_path / "run.h5", resume=True, **options)
    np.testing.assert_array_equal(resumed.table["x"], dd.simulate(SMALL, duration=0.1e-9, **options).table["x"])


@pytest.mark.parametrize("missing", ["gpu", "package"])
def test_without_gpu_or_package_the_message_points_to_jax(missing, standin, ddtea, tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_WITHOUT_GPU", "1")
    if missing == "package":
        monkeypatch.setitem(sys.modules, "mumaxplus", None)
    (tmp_path / "dot.toml").write_text(SMALL_TOML)
    code, _, errors = ddtea("simulate", tmp_path / "dot.toml", "-o", tmp_path / "run.h5", "--backend", "mumaxplus")
    assert (
        code == 2 and "--backend jax" in errors and ("exit code 35" if missing == "gpu" else "not installed") in errors
    )
    assert not (tmp_path / "run.h5").exists()


@pytest.mark.slow
def test_generating_script(standin, tmp_path):
    durations = ["--training-duration", "2e-11", "--validation-duration", "2e-11"]
    subprocess.run([sys.executable, ROOT / "scripts" / "generate_mumaxplus.py", "-o", tmp_path, *durations], check=True)
    training, validation = (dd.load_run(tmp_path / f"{name}_100.h5") for name in ("ramp", "validation"))
    assert training.grid.mask.sum() == 2 * 7860 and (training.polarity, validation.polarity) == (1, -1)


def surface(module, wanted=None):
    """For each public member: its parameters with whether each is optional, or whether it can be set."""
    import inspect

    def describe(member):
        if isinstance(member, property):
            return member.fset is not None
        return [[p.name, p.default is not p.empty] for p in inspect.signature(member).parameters.values()]

    return {name: {key: describe(getattr(getattr(module, name), key)) for key in keys} for name, keys in wanted.items()}


@needs_wheel
def test_all_that_the_stand_in_offers_exists_in_the_real_wheel(monkeypatch):
    spec = importlib.util.spec_from_file_location("standin", STANDIN / "mumaxplus" / "__init__.py")
    monkeypatch.setattr(sys, "argv", ["test"])
    spec.loader.exec_module(fake := importlib.util.module_from_spec(spec))
    classes = {
        name: value
        for name, value in vars(fake).items()
        if inspect.isclass(value) and value.__module__ == "standin" and name[0] != "_"
    }
    wanted = {
        name: [key for key in dir(value) if key[0] != "_"] + ["__init__"] * (name in ("World", "Grid", "Ferromagnet"))
        for name, value in classes.items()
    }
    code = f"import json, mumaxplus\n{inspect.getsource(surface)}\nprint(json.dumps(surface(mumaxplus, {wanted!r})))"
    real = json.loads(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout)
    assert len(real["Ferromagnet"]) > 15
    for name, members in surface(fake, wanted).items():
        for key, ours in members.items():
            theirs = real[name][key]
            if isinstance(ours, bool):
                assert isinstance(theirs, bool) and theirs >= ours, f"{name}.{key}"
            else:
                assert theirs[: len(ours)] == ours and all(optional for _, optional in theirs[len(ours) :]), (
                    f"{name}.{key}"
                )


@needs_wheel
def test_on_a_real_gpu():
    try:
        mumaxplus_backend.require_mumaxplus()
    except dd.DDTEAError as error:
        pytest.skip(str(error))
    assert compare_backends(dd.Device.permalloy_disc(cells=(50, 50, 2)), 5e-9).acceptable


FURTHER = {
    "contact": (
        {"contact_radius": 30e-9, "contact_center": (8e-9, 0), "oersted": True, "polarizer": "vortex", "gamma": 2e11},
        {"current": -2e12},
    ),
    "drift": ({"nonadiabaticity": 0.3, "dmi": 0.5e-3}, {"jx": 2e13, "jy": -1e13, "dmi": dd.Sine(0.5e-3, 1e-3, 5e9)}),
    "spin-orbit": ({"spin_hall_angle": -0.5}, {"jx": 1e12, "jy": 2e12, "anisotropy": dd.Sine(0, 1e5, 5e9), "bz": 0.05}),
}


@pytest.mark.parametrize("name", FURTHER)
@pytest.mark.quick_compilation
def test_each_further_torque_and_input_is_wired(name, standin):
    device, drive = SMALL.replace(**FURTHER[name][0]), dd.Drive(**FURTHER[name][1])
    state = {"m": displaced_vortex(SMALL, 0.3, 1, -1)}
    theirs, ours = (
        kind(device, device.grid, drive, state).advance(0, 3)
        for kind in (mumaxplus_backend.MumaxPlusBackend, JaxBackend)
    )
    idle = JaxBackend(SMALL, SMALL.grid, dd.Drive(), state).advance(0, 3)
    assert np.abs(theirs.m - ours.m).max() < 0.03 * np.abs(ours.m - idle.m).max()
    np.testing.assert_allclose(theirs.energies, ours.energies, atol=2e-3 * np.abs(ours.energies).max())


def test_two_torques_at_once_are_refused_by_name(standin):
    with pytest.raises(dd.DDTEAError, match="the Slonczewski and the Zhang-Li torque"):
        mumaxplus_backend.MumaxPlusBackend(SMALL, SMALL.grid, dd.Drive(1e10, jx=1e12), {})
