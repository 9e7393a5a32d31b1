"""The command that checks a machine."""

import platform
from typing import Annotated

import typer

from .._version import __version__
from ..support.errors import require_choice


def doctor(
    names: Annotated[list[str] | None, typer.Argument(help="Rows of the table; by default all.")] = None,
) -> None:
    """Run each hot function on the GPU and on the CPU, and compare. The exit code is 1 if one fails or they disagree.

    Example: ddtea doctor ensemble solver
    """
    import jax

    from ..studies.doctor import difference, gpu_and_cpu, timed
    from ..studies.hot_functions import HOT_FUNCTIONS

    for name in names or ():
        require_choice("hot function", name, HOT_FUNCTIONS)
    print(f"ddtea-jax {__version__}, JAX {jax.__version__}, Python {platform.python_version()}", flush=True)
    gpu, cpu = gpu_and_cpu()
    print(f"{gpu.device_kind} against the CPU. Compiling takes a few minutes, and is not in the times.\n")
    print(f"{'':<22}{'CPU, ms':>10}{'GPU, ms':>10}{'speed-up':>10}{'difference':>12}{'limit':>8}")
    faults = []
    for name in names or HOT_FUNCTIONS:
        function = HOT_FUNCTIONS[name]
        try:
            on_the_cpu, on_the_gpu = timed(function, cpu), timed(function, gpu)
        except Exception as error:  # whatever it is, the other rows are still worth having
            print(f"{name:<22}FAILED with {type(error).__name__}: {error}", flush=True)
            faults.append(name)
            continue
        gap = difference(on_the_gpu.values, on_the_cpu.values)
        agrees = gap <= function.limit
        times = f"{on_the_cpu.seconds * 1e3:>10.1f}{on_the_gpu.seconds * 1e3:>10.1f}"
        speed_up = on_the_cpu.seconds / on_the_gpu.seconds
        verdict = "" if agrees else "  WRONG"
        print(f"{name:<22}{times}{speed_up:>10.2f}{gap:>12.1e}{function.limit:>8.0e}{verdict}", flush=True)
        if not agrees:
            faults.append(name)
    if faults:
        print(f"\nDo not trust this GPU with: {', '.join(faults)}.")
        raise typer.Exit(1)
    print("\nThe GPU and the CPU agree.")
