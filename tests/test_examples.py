"""The demo, the examples, and the Python in the README and the docs."""

import doctest
import re
import shutil
import subprocess

import jax
import matplotlib
import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import ROOT, approx

matplotlib.use("agg")


def calibration(scope):
    fit = scope["fit"]
    return all(
        abs(fit.values[name] - value) < 2.5 * fit.errors[name] < 0.1 * value for name, value in scope["truth"].items()
    )


def frequency_hop(scope):
    design = scope["design"]
    levels = scope["design"].waveform.values
    settled = np.abs(scope["simulated"][1500:] - 490e6).max() < 1.5e6
    return (
        settled
        and 3 * design.settling_time < design.step_settling_time
        and levels.min() >= -12e10
        and levels.max() <= 0
    )


def reservoir_computing(scope):
    result = scope["result"]
    return result.baseline_accuracy < 0.7 and result.accuracy > 0.85 and result.losses[-1] < result.losses[0] / 2


def inverse_design(scope):
    """No point of the grid reaches the target frequency on less current."""
    least = np.min(-scope["currents"][scope["frequencies"] >= scope["target"]])
    return abs(scope["simulated"] / scope["target"] - 1) < 0.003 and -scope["amperes"] < 1.002 * least


def pinning(scope):
    """The grains move the threshold as they move the decay at rest. Once it has settled, the core is on its orbit."""
    clean, granular = (model.critical_currents().onset for model in scope["models"].values())
    clean_decay, decay = (model.steady_state(0.0).relaxation_rate for model in scope["models"].values())
    is_moved = abs(granular / clean - 1) > 0.005 and granular / clean == approx(decay / clean_decay, rel=0.1)
    steady = scope["models"]["granular"].steady_state(scope["currents"])
    settled = (steady.s > 0.2) & (steady.relaxation_rate * scope["times"][-1] > 2)
    gap = np.abs(scope["size"] / steady.s[None] - 1).min(axis=0)  # from the better of the two starts
    return settled.any() and gap[settled].max() < 0.03 and is_moved


def follows(scope):
    """Each coordinate's error is a small part of its swing."""
    result, coordinates = scope["result"], scope["model"].coordinates
    return all(result.errors[one.name] < 0.1 * np.std(result.curves[one.name][0]) for one in coordinates)


CHECKS = {
    "calibration": calibration,
    "frequency_hop": frequency_hop,
    "reservoir_computing": reservoir_computing,
    "resonant_excitation": lambda scope: np.all(np.diff(scope["path"].s[..., -1].argmax(axis=1)) > 0),
    "injection_locking": lambda scope: scope["tongue"].width[-1] > 3 * scope["tongue"].width[0] > 0,
    "spectrum_and_linewidth": lambda scope: (
        abs(scope["spectrum"].frequency[scope["spectrum"].density.mean(0).argmax()] - scope["state"].frequency) < 3e6
    ),
    "tuning_curves": lambda scope: abs(scope["fit"].values["damping"] / 0.0086 - 1) < 0.02,
    "spin_diode": lambda scope: np.all(np.diff(np.abs(scope["volts"]).max(axis=1)) > 0),
    "field_map": lambda scope: all(abs(scope["fit"].values[k] / v - 1) < 0.05 for k, v in scope["truth"].items()),
    "inverse_design": inverse_design,
    "series_chain": lambda scope: dd.order_parameter(scope["path"])[-100:].min() > 0.9,
    "two_dots": lambda scope: np.all(scope["widths"]["opposite polarities"] > scope["widths"]["equal polarities"]),
    "trained_network": lambda scope: scope["before"] < 0.8 and scope["after"] > 0.95,
    "pinning": pinning,
    "standard_problem_5": lambda scope: np.hypot(scope["end"]["x"] + 1.2e-9, scope["end"]["y"] + 14.7e-9) < 0.6e-9,
    "gyrating_skyrmion": follows,
    "breathing_skyrmion": follows,
    "domain_wall": follows,
    "own_texture": follows,
    "switching_diagram": lambda scope: np.mean(scope["agreements"]) > 0.8 and 0.1 < scope["switched"].mean() < 0.9,
    "oersted_splitting": lambda scope: 0.2e6 < np.abs(scope["frequency"] - scope["without"]).max() < 5e6,
}


# What makes the long examples small enough for every change.
SMALLER = {
    "field_map": {
        "radius=100e-9, cells=(64, 64, 1)": "radius=50e-9, cells=(32, 32, 1)",
        '"anisotropy": (1.5e5, 3e5), ': "",
        ', "anisotropy": 2e5': "",
        "members=3": "members=2",
        "-0.35e11, -1.65e11": "-1e11, -3e11",
    },
    "inverse_design": {
        "(44, 44, 1)": "(34, 34, 1)",
        "members=4": "members=3",
        "(60e-9, 85e-9)": "(58e-9, 68e-9)",
        "duration=60e-9": "duration=20e-9",
        "4000:": "1000:",
    },
    "pinning": {
        "permalloy_disc()": "permalloy_disc(radius=48e-9, cells=(24, 24, 1))",
        "4.5e10, 8.5e10, 41": "8e10, 10.8e10, 7",
        "dd.extract(dd.simulate(granular))": "dd.derive(granular)",
        "[[0.02], [0.5]]": "[[0.02], [0.45]]",
    },
    "spectrum_and_linewidth": {"np.full(200,": "np.full(50,"},
    "spin_diode": {"1.18, 161": "1.18, 41"},
    "switching_diagram": {"[0.1, 0.5, 0.9]": "[0.5]"},
    "trained_network": {"model, [[0, 0], [900e-9, 0], [1800e-9, 0]]": "[model] * 3"},
    "two_dots": {
        "dd.derive(dd.Device.permalloy_disc())": 'dd.load_model("paper")',
        "1.3e10, 48": "1.3e10, 16",
        ", 1000, 1400": "",
    },
}
EXAMPLES = [path.stem for path in sorted((ROOT / "examples").glob("*.py"))]


@pytest.mark.parametrize(
    ("name", "changes"),
    [pytest.param(name, SMALLER.get(name, {}), marks=pytest.mark.wide, id=name) for name in EXAMPLES]
    + [pytest.param(name, {}, marks=pytest.mark.slow, id=f"{name}-whole") for name in SMALLER],
)
def test_example(name, changes, tmp_path, monkeypatch):
    path = ROOT / "examples" / f"{name}.py"
    source, scope = path.read_text(), {"__file__": str(path)}
    for old, new in changes.items():
        assert old in source
        source = source.replace(old, new)
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context(), jax.enable_x64(False):  # as a user runs them
        exec(compile(source, str(path), "exec"), scope)
    assert CHECKS[name](scope) and (tmp_path / f"{name}.png").stat().st_size > 10_000


def python_in(page):
    """Its blocks, each with whether a comment above marks it as slow."""
    return re.findall(r"(<!-- slow -->\n)?```python\n(.*?)```", page.read_text(), re.DOTALL)


PAGES = [
    pytest.param(page, bool(slow), marks=[pytest.mark.slow] * bool(slow), id=page.name + "-slow" * bool(slow))
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for slow in sorted({slow for slow, _ in python_in(page)})
]


@pytest.mark.parametrize(("page", "slow"), PAGES)
def test_page(page, slow, tmp_path, monkeypatch, capsys):
    """Where a `print` has a comment, that is what it must print."""
    monkeypatch.chdir(tmp_path)
    source = "\n".join(code for marked, code in python_in(page) if slow or not marked)
    exec(compile(source, str(page), "exec"), {})
    promised, printed = re.findall(r"print\(.*\)  # (.*)", source), capsys.readouterr().out.splitlines()
    assert promised and [line for line in promised if line not in printed] == []
    if page.name == "tutorial.md" and shutil.which("ngspice"):
        said = subprocess.run(["ngspice", "-b", "bench.cir"], capture_output=True, text=True, check=True).stdout
        assert 0.065 < float(re.search(r"swing\s*=\s*(\S+)", said)[1]) < 0.075


@pytest.mark.slow
def test_the_demo(ddtea, tmp_path):
    code, output, _ = ddtea("demo", "-o", tmp_path / "demo")
    assert code == 0 and float(re.search(r"DD-TEA: +([\d.]+) % in s", output)[1]) < 0.5
    assert {"coefficients.png", "validation.png", "vortex.png"} <= {path.name for path in (tmp_path / "demo").iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in dd.__all__ if ">>>" in (getattr(dd, name).__doc__ or "")])
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, scope = doctest.DocTestRunner(), {"dd": dd, "np": np, "jax": jax}
    for example in doctest.DocTestFinder().find(getattr(dd, name), name, globs=scope):
        runner.run(example)
    assert runner.failures == 0
