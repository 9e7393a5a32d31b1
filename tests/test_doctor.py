"""`ddtea doctor`, with the CPU standing in for a GPU."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from ddtea_jax.studies import doctor, hot_functions
from ddtea_jax.studies.hot_functions import HOT_FUNCTIONS, HotFunction

from .test_platforms import as_on_a_gpu

_ON_A_CPU = pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")


@_ON_A_CPU
def test_with_no_gpu_it_says_what_to_install(ddtea):
    code, said, errors = ddtea("doctor")
    assert code == 2 and f"JAX {jax.__version__}" in said and "sees no GPU" in errors and "cuda13" in errors
    assert "Did you mean 'ensemble'" in ddtea("doctor", "ensembles")[2]


@_ON_A_CPU
def test_a_platform_that_is_not_there_is_no_gpu():
    command, environment = [sys.executable, "-m", "ddtea_jax", "doctor"], os.environ | {"JAX_PLATFORMS": "cuda"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and "sees no GPU" in done.stderr


def test_it_names_each_function_that_differs_or_fails_and_goes_on(ddtea, monkeypatch):
    def giving(on_the_cpu, on_the_gpu):
        results = iter([on_the_cpu, on_the_gpu])

        def set_up():
            result = next(results)
            return lambda: np.array([2.0, 1 / result])

        return HotFunction(set_up, 1e-3)

    functions = {"right": giving(1, 1.001), "off": giving(1, 1.01), "broken": giving(1, 0), "void": giving(1, np.nan)}
    monkeypatch.setattr(hot_functions, "HOT_FUNCTIONS", functions | {"also right": giving(1, 1)})
    monkeypatch.setattr(doctor, "gpu_and_cpu", lambda: jax.devices()[:1] * 2)
    code, said, _ = ddtea("doctor", *functions)
    assert code == 1 and said.endswith("with: off, broken, void.\n") and "ZeroDivisionError" in said
    assert "5.0e-04" in said and said.count("WRONG") == 2
    code, said, _ = ddtea("doctor", "also right")
    assert code == 0 and said.endswith("agree.\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", HOT_FUNCTIONS)
def test_the_code_for_a_gpu_agrees_with_that_for_the_cpu(name):
    function = HOT_FUNCTIONS[name]
    reference = doctor.timed(function, None).values
    with as_on_a_gpu():
        values = doctor.timed(function, None).values
    assert doctor.difference(values, reference) <= function.limit / 10
