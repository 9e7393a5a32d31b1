"""Work that is too large is refused at once, and work that is long shows its progress."""

import re
import subprocess
import sys

import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.dynamics import progress
from ddtea_jax.micromagnetics.memory import solver_bytes
from ddtea_jax.support import memory

from .conftest import SMALL, SMALL_TOML

HUGE = SMALL.replace(shape="rectangle", size=(25.6e-6, 4e-6), cells=(6400, 1000, 2))
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it sets and reads Linux's limits")


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: dd.simulate(HUGE, 0.0, duration=1e-9),
        lambda: dd.derive(HUGE),
        lambda: dd.derive_family(HUGE, thickness=(8e-9, 10e-9)),
        lambda: dd.modes(HUGE),
        lambda: dd.simulate_network(SMALL, [[0, 0], [20e-6, 20e-6]], [0.0, 0.0], duration=1e-9),
        lambda: dd.predict(dd.load_model("paper"), np.full(10**5, -7e10), np.linspace(0, 1e-6, 10**4), step=1e-9),
    ],
)
def test_what_cannot_fit_is_refused(attempt, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 8e9)
    with pytest.raises(dd.DDTEAError, match=r"needs about .* GB of memory, and this process may have 8 GB"):
        attempt()


@linux_only
def test_the_command_obeys_a_limit_on_its_memory(tmp_path):
    text = SMALL_TOML.replace("radius = 48e-9", 'shape = "rectangle"\nsize = [25.6e-6, 4e-6]')
    (tmp_path / "dot.toml").write_text(text.replace("[24, 24, 1]", "[6400, 1000, 2]"))
    command = f"ulimit -v 8000000; {sys.executable} -m ddtea_jax simulate dot.toml -o run.h5"
    done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and float(re.fullmatch(r"error: .* may have (\S+) GB.*\n", done.stderr)[1]) < 8.2


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize("cells", [(1200, 600, 1), (600, 400, 3)])
def test_the_estimate_is_near_the_memory_that_a_run_takes(cells):
    code = f"""
import ddtea_jax as dd, numpy as np
def peak(cells):
    device = dd.Device.permalloy_disc(shape="rectangle", size=(cells[0] * 4e-9, cells[1] * 4e-9), cells=cells)
    dd.simulate(device, 0.0, duration=1e-11, initial=np.ones((3, *cells[::-1]), np.float32))
    # `getrusage` would start from the peak of the process that runs the tests.
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
print(-peak((24, 24, {cells[2]})) + peak({cells}))
"""
    used = int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
    assert 0.6 < used / solver_bytes(cells) < 1.4


def test_a_long_prediction_shows_its_progress_on_a_terminal_and_gives_the_same(model, monkeypatch, capsys):
    def noisy():
        return dd.predict(model, -7e10, np.linspace(0, 5e-3, 3), s0=0.3, temperature=30).s

    monkeypatch.setattr(progress, "_MANY_STEPS", 1e6)
    unwatched = noisy()
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    np.testing.assert_array_equal(noisy(), unwatched)
    assert re.search(r"Predicting.*about 0:00:\d\d left", capsys.readouterr().err)
