"""Peak memory of import and of extraction, each in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ddtea_jax as dd
from ddtea_jax.textures.vortex import two_vortex_ansatz
from tests.writers import write_ovf

from .extraction import spiral_run


def peak_of(code: str) -> float:
    script = f"import ddtea_jax as dd\n{code}\nfrom benchmarks.harness import peak_memory\nprint(peak_memory())"
    return float(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout)


def import_peak(frames: int) -> float:
    device = dd.Device.permalloy_disc()
    with tempfile.TemporaryDirectory() as folder:
        for i in range(frames):
            m = two_vortex_ansatz(device, device.grid, 0.8 * (i + 1) / frames * np.exp(0.23j * i), 1, 1)
            write_ovf(Path(folder, f"m{i:06d}.ovf"), m, device.grid.cell_size, time=i * 80e-12)
        return peak_of(
            f"dd.import_run({folder!r}, dd.Device.permalloy_disc(), drive=-1e11, path={folder + '/run.h5'!r})"
        )


def memory() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        dd.save_run(spiral_run(5000), path := f"{folder}/run.h5")
        work = f"from benchmarks.extraction import ours\nours(dd.load_run({path!r}))"
        extraction = peak_of(work)
    return {
        "import of 1700 frames, MB": import_peak(1700),
        "import of 17,000 frames, MB": import_peak(17_000),
        "integrals at 5000 snapshots on the paper's mesh, MB": extraction,
    }
