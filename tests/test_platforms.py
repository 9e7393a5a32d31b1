"""The code that is written for a GPU, run on the CPU, and the choice of where to compute."""

import contextlib

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd
from benchmarks.launches import loops_of
from ddtea_jax.drives.extremes import extremes
from ddtea_jax.dynamics import planning
from ddtea_jax.extraction import derivatives
from ddtea_jax.micromagnetics.hessian import conjugate_gradients
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.support import many, platforms
from ddtea_jax.support.threads import on_all_cores
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import DATA, SMALL

pytestmark = pytest.mark.quick_compilation
TIMES = np.linspace(0, 70e-9, 21)
_PRETENDING = jax.make_user_context(False)  # so that no code that was compiled for the CPU is used again


@contextlib.contextmanager
def as_on_a_gpu():
    with pytest.MonkeyPatch.context() as patch, _PRETENDING(True):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


def loops(function, *arguments):
    return loops_of(jax.jit(function).lower(*arguments).compile().as_text())


@pytest.mark.filterwarnings("ignore:.*left the model's valid range")
@pytest.mark.parametrize("name", ["paper", DATA / "ellipse_v2.json"], ids=["disc", "ellipse"])
def test_fixed_steps_give_the_same_through_jumps_noise_and_an_expulsion(name):
    model, sizes = dd.load_model(name), np.linspace(1, 4, 20)[:, None]
    drive = dd.Steps([0, 11.3e-9, 35e-9], sizes * np.array([[-4e10, -7e10, -6e10]]))

    def path():
        found = dd.predict(model, drive, TIMES, s0=0.3, step=0.5e-9, temperature=30)
        return found.s, found.phi, found.end_time, found.status

    on_a_cpu = path()
    with as_on_a_gpu():
        on_a_gpu = path()
    assert set(on_a_cpu[-1].tolist()) == {dd.Status.OK, dd.Status.LEFT_RANGE}
    for ours, theirs in zip(on_a_gpu, on_a_cpu, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-15)


def test_fixed_steps_wait_for_the_host_once_in_sixteen_outputs_and_have_the_same_gradient(model):
    def steps(current):
        return dd.predict(model, current * 1e10 * np.ones(3), TIMES, s0=0.3, step=0.5e-9).s.sum()

    value, on_a_cpu = steps(-7.0), jax.jit(jax.grad(steps))(-7.0)
    with as_on_a_gpu():
        np.testing.assert_allclose(steps(-7.0), value, rtol=1e-12)
        outputs = loops(steps, -7.0).busiest
        np.testing.assert_allclose(jax.jit(jax.grad(steps))(-7.0), on_a_cpu, rtol=1e-10)
    assert (outputs.passes, outputs.busiest.passes, outputs.busiest.busiest.passes) == (None, 16, 7)


def test_the_solver_gives_the_same():
    device = SMALL.replace(cells=(24, 20, 2))

    def frames():
        start = {"m": two_vortex_ansatz(device, device.grid, 0.2, 1, 1)}
        return JaxBackend(device, device.grid, dd.Drive(-1e11, bx=5e-3), start).advance(0, 3)

    on_a_cpu = frames()
    with as_on_a_gpu():
        on_a_gpu = frames()
    np.testing.assert_allclose(on_a_gpu.m, on_a_cpu.m, atol=2e-5)
    np.testing.assert_allclose(on_a_gpu.energies, on_a_cpu.energies, rtol=1e-4)


def test_conjugate_gradients_take_eight_iterations_at_once_and_stop_at_the_same():
    def solved(right):
        return conjugate_gradients(lambda x: jnp.arange(1.0, 31) * x, lambda x: x, right, 1e-6)

    on_a_cpu = solved(jnp.ones(30))
    with as_on_a_gpu():
        assert loops(solved, np.ones(30)).busiest.busiest.passes == 8
        assert solved(jnp.ones(30)).iterations == on_a_cpu.iterations


def test_the_search_for_extremes_takes_many_breaks_at_once_and_stops_at_the_end():
    staircase = dd.Steps(np.arange(40) * 1e-9, np.arange(40.0))
    with as_on_a_gpu():
        assert loops(extremes, staircase, 0.0, 20e-9).busiest.busiest.passes == 16
        assert jax.jit(extremes)(staircase, 0.0, 20e-9) == (0, 19)


def test_a_few_dots_go_to_the_cpu_unless_the_caller_has_chosen(monkeypatch):
    (cpu,), gpus = jax.devices(), ("a GPU", "another")
    monkeypatch.setattr(jax, "devices", lambda: gpus)
    with as_on_a_gpu():
        assert platforms.default_devices(np.ones(3), dots=1) == (cpu,)
        assert platforms.default_devices(np.ones(3), dots=1000) == gpus
        assert platforms.default_devices(jax.device_put(np.ones(3), cpu), dots=1000) == (cpu,)
        with jax.default_device(cpu):
            assert platforms.default_devices(np.ones(3), dots=1000) == (cpu,) and platforms.is_on_a_cpu()
        monkeypatch.setattr(platforms, "host", lambda: None)
        assert platforms.default_devices(np.ones(3), dots=1) == gpus


def test_threads_share_a_batch_without_changing_it_or_its_noise(model, monkeypatch):
    currents, starts = np.linspace(-6e10, -8e10, 29)[:, None], np.linspace(0.2, 0.4, 7)

    def path(cores):
        monkeypatch.setattr(planning, "core_count", lambda: cores)
        return dd.predict(model, dd.Constant(currents), TIMES[:3], s0=starts, temperature=300)

    alone, shared = path(1), path(3)
    assert shared.s.shape == (29, 7, 3) and shared.status.shape == (29, 7)
    np.testing.assert_allclose([shared.s, shared.phi], [alone.s, alone.phi], rtol=1e-6)


def test_derive_under_jit_says_that_it_needs_the_cpu(monkeypatch):
    monkeypatch.setattr(derivatives, "host", lambda: None)
    with pytest.raises(dd.DDTEAError, match="Set it to cuda,cpu"):
        jax.jit(lambda damping: dd.derive(SMALL.replace(damping=damping)).s_max)(0.01)


def test_the_default_steps_are_those_of_diffrax_on_either_platform(model):
    def radii(current, **options):
        return dd.predict(model, dd.Sine(current, 1e10, 3e7), TIMES, s0=0.3, tolerance=1e-4, **options).s

    theirs = radii(-7e10, method=diffrax.Tsit5())
    np.testing.assert_allclose(radii(-7e10), theirs, rtol=1e-11)
    with as_on_a_gpu():
        np.testing.assert_allclose(radii(-7e10), theirs, rtol=1e-11)
        assert loops(radii, -7e10).busiest.busiest.inner == []  # no wait for the host within a step


def test_a_gpu_solves_many_problems_in_batches_of_one_size():
    shapes = []

    def scaled(factor, problem):
        shapes.append(problem["x"].shape)
        return {"y": factor * problem["x"], "sum": problem["x"].sum()}

    problems = [{"x": np.arange(3.0) + k} for k in range(35)]
    with as_on_a_gpu():
        results = many.for_many(scaled, 2.0, problems) + many.for_many(scaled, 2.0, problems[:2])
    assert shapes == [(3,)]  # traced once, for 32 problems, 3 and 2
    for result, problem in zip(results, problems + problems[:2], strict=True):
        assert result["y"].tolist() == (2 * problem["x"]).tolist() and result["sum"] == problem["x"].sum()


def test_a_function_that_holds_what_is_differentiated_keeps_a_large_batch_in_one_thread(model, monkeypatch):
    monkeypatch.setattr(planning, "core_count", lambda: 2)

    def size(current):
        drive = dd.Function(lambda t: current * 1e10 + 0 * t)
        return dd.predict(model, drive, TIMES[:2], s0=np.linspace(0.2, 0.4, 128), step=1e-9).s.mean()

    def by_a_constant(current):
        return dd.predict(model, current * 1e10, TIMES[:2], s0=np.linspace(0.2, 0.4, 128), step=1e-9).s.mean()

    np.testing.assert_allclose(jax.grad(size)(-7.0), (by_a_constant(-6.99) - by_a_constant(-7.01)) / 0.02, rtol=1e-5)


def test_threads_keep_the_callers_settings():
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        on_all_cores(jnp.log, [1.0, -1.0])
