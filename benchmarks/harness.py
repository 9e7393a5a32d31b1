"""Timing two contenders side by side."""

import contextlib
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

DATA = Path(__file__).parent.parent / "tests" / "data"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest time, after a call that compiles."""
    work()
    return min(timed(work)[0] for _ in range(repeats))


def reset_peak_memory() -> None:
    with contextlib.suppress(OSError):  # only Linux can; elsewhere the peak is the process's so far
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> float:
    """The process's peak resident memory, in MB."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1.024e-3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-6 if sys.platform == "darwin" else 1.024e-3)


def contest(
    ours: Callable[[], Any],
    peer: Callable[[], Any],
    error: Callable[[Any], float],
    limit: float,
    repeats: int,
    *,
    peer_compiles: bool = True,
) -> dict[str, Any]:
    """Time both in turns, so that a busy machine slows both, and keep the best time of each.

    A result counts only if `error` of it is within `limit`, for both.
    """
    work, report = {"ours": ours, "peer": peer}, {}
    for name, run in work.items():
        reset_peak_memory()
        first, result = timed(run)
        report[name] = {"first": first, "seconds": first, "peak_mb": peak_memory(), "error": float(error(result))}
        if not report[name]["error"] <= limit:
            raise SystemExit(f"{name}: the error is {report[name]['error']:.2g}, over the limit of {limit:g}")
    for _ in range(repeats):
        for name in work if peer_compiles else ["ours"]:
            turn_ends = time.perf_counter() + 0.05  # a short call is repeated, so that it is timed with warm caches
            while time.perf_counter() < turn_ends:
                report[name]["seconds"] = min(report[name]["seconds"], timed(work[name])[0])
    for entry in report.values():
        entry["compile"] = entry.pop("first") - entry["seconds"]
    if stats := jax.devices()[0].memory_stats():
        report["ours"]["device_peak_mb"] = stats.get("peak_bytes_in_use", 0) / 1e6
    return {"ratio": report["peer"]["seconds"] / report["ours"]["seconds"], "limit": limit} | report
