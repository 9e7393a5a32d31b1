"""Compile each hot function for an H100 that is only described: python -m benchmarks.gpu_check [NAME ...]

Nothing runs on a GPU, so this gives no time. It finds what fails to compile, and counts what each loop launches.
"""

import argparse
import importlib.util
import sys
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ddtea_jax.studies.hot_functions import HOT_FUNCTIONS, Work

from .launches import Loop, loops_of

MOST_LAUNCHES = {"ensemble": 2, "noise": 3, "noisy walls": 12, "solver": 16}  # in a step
_SMALLEST_PROGRAM = 100  # operations; the checks of the arguments are smaller

# An H100 SXM by NVIDIA's figures, as XLA's GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
}
"""


def size_of(program: Jaxpr) -> int:
    return len(program.eqns) + sum(map(size_of, subjaxprs(program)))


def programs_of(work: Work) -> list[ClosedJaxpr]:
    """Those that the call compiles. Their numbers are all arguments, as in a user's call."""
    calls = [step.params["jaxpr"] for step in jax.make_jaxpr(work)().eqns if step.primitive.name == "jit"]
    return [program for program in calls if size_of(program.jaxpr) >= _SMALLEST_PROGRAM]


def compiled_for(gpu: jax.Device, program: ClosedJaxpr) -> Loop:
    there = NamedSharding(Mesh(np.array([gpu]), ("gpu",)), PartitionSpec())
    arguments = [
        jax.ShapeDtypeStruct(value.shape, value.dtype, sharding=there, weak_type=value.weak_type)
        for value in program.in_avals
    ]
    lowered = jax.jit(jaxpr_as_fun(program)).lower(*arguments)
    return loops_of(lowered.compile({"xla_gpu_autotune_level": 0}).as_text())


def step_of(loop: Loop) -> Loop:
    return step_of(loop.busiest) if loop.inner else loop


def described(loop: Loop, indent: str = "    ") -> Iterator[str]:
    """A line for each of the loops within it."""
    for inner in loop.inner:
        passes = "a wait for the host after each pass" if inner.passes is None else f"{inner.passes} passes"
        copies = f", {inner.copies} of them copies" if inner.copies else ""
        branches = f", and {inner.branches} branches that wait for the host" if inner.branches else ""
        yield f"{indent}{passes} of {inner.launches} launches{copies}{branches}"
        yield from described(inner, indent + "    ")


def main() -> None:
    traceable = [name for name, function in HOT_FUNCTIONS.items() if function.is_traceable and function.x64]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(traceable)}")
    parser.add_argument("--x64", action="store_true", help="predict in float64, where the targets do not apply")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(traceable):
        parser.error(f"unknown function: {', '.join(unknown)}")
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        parser.error("the GPU's compiler is missing. Install it with: pip install '.[cuda13]'")

    (gpu,) = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
    print(f"Compiled for an H100 by JAX {jax.__version__}. These are counts of launches, and no times.\n")
    misses = []
    for name in arguments.names or traceable:
        x64 = arguments.x64 or name.startswith("derive")  # which turns it on for itself
        with jax.enable_x64(x64), mock.patch.object(jax, "default_backend", lambda: "gpu"):
            programs = [compiled_for(gpu, program) for program in programs_of(HOT_FUNCTIONS[name].set_up())]
        for whole in programs:
            print(f"{name}: {whole.launches} launches outside loops", *described(whole), sep="\n", flush=True)
        if name in MOST_LAUNCHES and not x64:
            launches, most = step_of(programs[0]).launches, MOST_LAUNCHES[name]
            print(f"    a step has {launches} ({'reaches' if launches <= most else 'MISSES'} {most})")
            misses += [name] * (launches > most)
    if misses:
        sys.exit(f"\nToo many launches in a step: {', '.join(misses)}")


if __name__ == "__main__":
    main()
