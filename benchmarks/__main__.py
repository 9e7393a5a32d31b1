"""Run the benchmarks, each in a fresh process: python -m benchmarks [NAME ...] [--json FILE]"""

import argparse
import importlib
import importlib.util
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

# Each contest's module, and the ratio of the peer's time over ours that it should reach. For "gradient" it is
# the number of forward solves that one may cost.
CONTESTS = {
    "llg": ("llg", 3),
    "extraction": ("extraction", 5),
    "trajectory": ("dynamics", 3),
    "gradient": ("dynamics", 8),
    "junction": ("junction", 3),
    "ellipse": ("dynamics", 1),
    "derive": ("derive", 10),
    "ensemble": ("dynamics", 0.6),
    "reservoir": ("dynamics", 1),
    "noise": ("dynamics", 0.5),
    "network": ("networks", 1),
}
MEASUREMENTS = {
    "integrals": "extraction",
    "derive_junction": "derive",
    "growth": "scaling",
    "network_growth": "networks",
    "gradients": "scaling",
    "startup": "startup",
    "memory": "memory",
    "library": "library",
    "solvers": "solvers",
    "design_gradient": "design_gradient",
    "wall_models": "wall_models",
}
# The packages of the extra "peers" that each benchmark imports.
PEERS = {
    "solvers": ("magnumnp", "neuralmag"),
    "design_gradient": ("neuralmag",),
    "wall_models": ("cmtj",),
}
IN_FLOAT32 = ("llg", "extraction", "integrals", "solvers", "design_gradient")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def measure(name: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", name not in IN_FLOAT32)
    module = importlib.import_module(f"benchmarks.{MEASUREMENTS.get(name) or CONTESTS[name][0]}")
    result = getattr(module, name)()
    cpuinfo = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = cpuinfo.partition("model name")[2].partition("\n")[0].strip("\t :") or platform.machine()
    hardware = f"{processor}, {CORES} cores; JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    print("\n" + json.dumps({"hardware": hardware, "result": result}, default=float))


def show(title: str, result: dict[str, Any]) -> None:
    for case, part in result.get("cases", {}).items():
        show(f"  {case}: ratio {part['ratio']:.3g}", part)
    if title:
        print(title)
    for name in filter(result.__contains__, ("ours", "peer")):
        entry = result[name]
        device = f" and {entry['device_peak_mb']:.0f} MB on the device" if "device_peak_mb" in entry else ""
        print(
            f"    {name}: {entry['seconds']:.3g} s, compile {entry['compile']:.2g} s, peak {entry['peak_mb']:.0f} "
            f"MB{device}, error {entry['error']:.1e}"
        )
    for what, value in result.get("figures", {}).items():
        print(f"    {what}: {value:.4g}")
    if rates := result.get("seconds_per_ns"):
        print("    s per simulated ns: " + ", ".join(f"{who} {seconds:.3g}" for who, seconds in rates.items()))


def check_of_mumaxplus() -> dict[str, Any]:
    """What `ddtea compare-backends` says, which on a machine with no GPU is why it cannot run."""
    check = subprocess.run([sys.executable, "-m", "ddtea_jax", "compare-backends"], capture_output=True, text=True)
    print(f"\nmumax+: {(said := check.stdout.strip() or check.stderr.strip())}")
    return {"exit_code": check.returncode, "said": said}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default {', '.join(CONTESTS)}; also {', '.join(MEASUREMENTS)}")
    parser.add_argument("--json", type=Path, help="also write the results here")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return measure(arguments.worker)
    if unknown := set(arguments.names) - {*CONTESTS, *MEASUREMENTS}:
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    for name in arguments.names:
        if missing := [peer for peer in PEERS.get(name, ()) if not importlib.util.find_spec(peer)]:
            parser.error(f"{name} needs {' and '.join(missing)}. Install the peers with: pip install '.[peers]'")
    results = {}
    for name in arguments.names or CONTESTS:
        worker = subprocess.run(
            [sys.executable, "-m", "benchmarks", "--worker", name], stdout=subprocess.PIPE, text=True, check=True
        )
        hardware, result = json.loads(worker.stdout.splitlines()[-1]).values()
        print("" if results else f"{hardware}\n")
        results[name] = result | {"hardware": hardware}
        if name in CONTESTS:
            target = CONTESTS[name][1]
            reaches = result["ratio"] <= target if name == "gradient" else result["ratio"] >= target
            print(f"{name}: ratio {result['ratio']:.3g} ({'reaches' if reaches else 'MISSES'} {target})")
            show("", result)
        else:
            print(f"{name}:", *(f"    {what}: {value:.4g}" for what, value in result.items()), sep="\n")
        sys.stdout.flush()
    if not arguments.names:
        results["mumaxplus"] = check_of_mumaxplus()
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
