"""Several devices, several processes, and CUDA."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics.jax_backend import StepState, run_samples
from ddtea_jax.micromagnetics.llg import LLG

from .conftest import DATA, SMALL

TIMES = np.linspace(0, 50e-9, 11)
WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if sys.argv[3:]:
    jax.distributed.initialize(sys.argv[3], 2, int(sys.argv[4]), coordinator_bind_address=sys.argv[3],
    initialization_timeout=120)
from tests.test_devices import batch
assert len(jax.devices()) == 4
np.save(sys.argv[2], batch())
"""


def batch():
    """Seven members, which four devices cannot share evenly."""
    model = dd.load_model("paper")
    currents = np.linspace(-6e10, -8e10, 7)

    adaptive = dd.predict(model, dd.Sine(currents, 1e10, 2e7), TIMES, s0=0.3).s[:, -1]
    noisy = dd.predict(model, currents, TIMES, s0=0.3, temperature=300).s[:, -1]
    slopes = jax.jit(jax.grad(lambda j: dd.predict(model, j * 1e10, TIMES[:2], s0=0.3, step=5e-9).s.sum()))(
        currents / 1e10
    )
    return np.array([adaptive, noisy, slopes])


@pytest.fixture(scope="module")
def on_one_device():
    return batch()


def assert_same(a, b):
    np.testing.assert_allclose(a[[0, 2]], b[[0, 2]], rtol=1e-12)
    np.testing.assert_allclose(a[1], b[1], rtol=1e-7)  # the deviates are float32, and round as they were compiled


def workers(*commands):
    processes = [
        subprocess.Popen([sys.executable, "-c", WORKER, *map(str, command)], cwd=DATA.parent.parent)
        for command in commands
    ]
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.wide
def test_four_devices_give_the_results_of_one(on_one_device, tmp_path):
    workers([4, tmp_path / "out.npy"])
    assert_same(np.load(tmp_path / "out.npy"), on_one_device)


@pytest.mark.slow
def test_two_processes_on_loopback_give_the_results_of_one(on_one_device, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers(*([2, tmp_path / f"{rank}.npy", address, rank] for rank in (0, 1)))
    for rank in (0, 1):
        assert_same(np.load(tmp_path / f"{rank}.npy"), on_one_device)


def noisy_pairs(current=-6e10, **options):
    pair = dd.Network(dd.load_model("feb_junction"), [[0, 0], [500e-9, 0]], circuit=dd.Circuit("series"))
    currents = current * np.linspace(1, 1.2, 10).reshape(5, 2)
    return dd.predict_network(pair, currents, TIMES[:3], s0=0.3, temperature=300, **options).s


@pytest.mark.slow
def test_a_batch_of_networks_on_four_devices_gives_the_results_of_one():
    check = "np.testing.assert_allclose(noisy_pairs(), noisy_pairs(devices=jax.devices()[0]), rtol=1e-7)"
    code = WORKER.replace("import batch", "import noisy_pairs").replace("np.save(sys.argv[2], batch())", check)
    subprocess.run([sys.executable, "-c", code, "4"], cwd=DATA.parent.parent, check=True)


@pytest.mark.wide
def test_one_chosen_device_does_the_work():
    check = """
import ddtea_jax as dd
model, times, chosen = dd.load_model("paper"), np.linspace(0, 1e-8, 3), jax.devices()[2]
for devices in (chosen, [chosen], jax.devices()[2:]):
    assert dd.predict(model, -7e10, times, devices=devices).s.devices() == {chosen}
assert dd.predict(model, np.full(5, -7e10), times, step=1e-9, devices=chosen).s.devices() == {chosen}
assert dd.predict_sampled(model, np.full(5, -7e10), 1e-9, devices=chosen).s.devices() == {chosen}
there = jax.device_put(np.full(5, -7e10), chosen)
assert dd.predict(model, there, times, step=1e-9).s.devices() == {chosen}
network = dd.Network([model] * 2)
assert dd.predict_network(network, -7e10, times, devices=chosen).s.devices() == {chosen}
slope = jax.jit(jax.grad(lambda j: dd.predict(model, j, times, step=1e-9, devices=chosen).s[-1]))(-7e10)
assert slope < 0
"""
    code = WORKER.replace("np.save(sys.argv[2], batch())", check)
    subprocess.run([sys.executable, "-c", code, "4"], cwd=DATA.parent.parent, check=True)


def solver(_):
    llg = LLG(SMALL, SMALL.grid, ["J"])
    m = llg.layout.flatten(np.zeros((3, 1, 24, 24)))
    forcing = {"J": np.zeros((2, 10, 3), np.float32)}
    keys = jax.random.split(jax.random.key(0))
    return lambda x: run_samples(llg, StepState(m + x.astype(m.dtype), np.stack([m] * 4)), forcing, keys, 0.1, 0.1)


def integrals(_):
    manifold = dd.Manifold.from_run(dd.load_run(DATA / "run_v1.h5"))
    return lambda x: dd.thiele_integrals(manifold, x * np.ones(2))


HOT = {
    "solver": solver,
    "tracker": lambda _: lambda x: dd.track_core(x * np.ones((3, 1, 24, 24)), SMALL.grid),
    "integrals": integrals,
    "adaptive": lambda model: jax.grad(lambda x: dd.predict(model, dd.Drive(x * np.ones(3), bx=1e-3), TIMES).s.sum()),
    "noise": lambda model: lambda x: dd.predict(model, x * np.ones(3), TIMES, temperature=300),
    "sampled": lambda model: lambda x: dd.predict_sampled(model, x * np.ones(40_000), 1e-9),
    "network": lambda _: noisy_pairs,
    "steady": lambda model: jax.grad(lambda x: model.steady_state(x).frequency),
}


@pytest.mark.parametrize("name", HOT)
def test_it_lowers_for_cuda_with_no_trip_to_the_host_and_no_tf32(model, name):
    text = jax.jit(HOT[name](model)).trace(0.5).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text and not re.search(r"callback|infeed|outfeed|stablehlo\.send", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line and "xf32>" in line)
