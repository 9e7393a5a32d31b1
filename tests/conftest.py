import contextlib
import dataclasses
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import ddtea_jax as dd

from .references import DEVICES

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling takes most of the time. So workers share their code, and CI's tests use XLA's quick options."""
    gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects, and nearly no garbage
    jax.config.update("jax_compilation_cache_dir", str(ROOT / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    is_in_ci = config.option.markexpr in ("not slow and not wide", "wide")
    if is_in_ci and jax.__version_info__ < (0, 11) and not hasattr(config, "workerinput"):
        # Later versions of XLA abort on the first two, which compile a third sooner, and do not need the last.
        flags = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
            "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
        )
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"


def pytest_runtest_setup(item):
    """A test and its fixtures are compiled without optimisation only if it has the mark `quick_compilation`."""
    is_quick = item.get_closest_marker("quick_compilation") is not None
    if jax.config.read("jax_disable_most_optimizations") and not is_quick:
        jax.clear_caches()  # or this test would reuse code that is ten times slower and rounds differently
    jax.config.update("jax_disable_most_optimizations", is_quick)


ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
# A disc whose whole sweep takes seconds.
SMALL = dd.Device.permalloy_disc(radius=48e-9, cells=(24, 24, 1))
SMALL_TOML = """
[dot]
radius = 48e-9
thickness = 10e-9
[material]
saturation_magnetization = 8e5
exchange_stiffness = 1.07e-11
damping = 0.01
[torque]
spin_polarization = 0.2
[mesh]
cells = [24, 24, 1]
"""


@pytest.fixture(scope="session")
def shared():
    """Ground-truth data that is too large for the repository, or belongs to others."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def model():
    return dd.load_model("paper")


def plain_model():
    """With only the paper's terms, for references that have no others."""
    twists = dict.fromkeys(("twist_0", "twist_1", "twist_2"), dd.EvenPolynomial([0.0]))
    return dataclasses.replace(dd.load_model("paper"), oersted_slopes={}, **twists)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, request):
    """The first worker that needs a slow fixture writes its file for the others."""
    own = tmp_path_factory.getbasetemp()
    common = own.parent if hasattr(request.config, "workerinput") else own

    def path_of(name, write):
        if not (common / name).exists():
            write(own / f"new-{name}")
            with contextlib.suppress(FileExistsError):
                os.link(own / f"new-{name}", common / name)
        return common / name

    return path_of


@pytest.fixture(scope="session")
def sweep(made_once):
    return dd.load_run(made_once("sweep.h5", lambda path: dd.save_run(dd.simulate(SMALL), path)))


@pytest.fixture(scope="session")
def small_model(sweep, made_once):
    return dd.load_model(made_once("small.json", lambda path: dd.save_model(dd.extract(sweep), path)))


@pytest.fixture(scope="session")
def derived(made_once):
    """The derived model of one of the reference `DEVICES`, by its name."""

    def model_of(name):
        device, options = DEVICES[name]
        return dd.load_model(made_once(f"{name}.json", lambda path: dd.save_model(dd.derive(device, **options), path)))

    return model_of


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel takes memory mappings. Linux allows a process 65,530, which the tests would use up."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_text().count("\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def ddtea(capsys):
    """Runs a command in this process, and returns its exit code, output and errors."""
    from ddtea_jax.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


def approx(expected, rel=None, abs=0):
    """pytest's, for JAX arrays too, and without its absolute 1e-12, which would pass any small SI value."""
    return pytest.approx(np.asarray(expected).tolist(), rel=rel or (0 if abs else 1e-6), abs=abs)
