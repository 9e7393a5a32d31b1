"""Hold what the model adds to the paper against the micromagnetic solver, and print the figures of docs/accuracy.md.

    python scripts/check_physics.py [--runs runs] [--model MODEL.json] [oersted field locking noise design]

All five take about half an hour on one core. Runs that exist are reused.
"""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from paper.runs import COARSE, ensure_model, ensure_run

import ddtea_jax as dd
from ddtea_jax.micromagnetics.orbits import Window
from ddtea_jax.studies.design import settling_time
from ddtea_jax.support.constants import BOLTZMANN


def reference(
    folder: Path, name: str, drive: Any, duration: float, device: dd.Device = COARSE, **options: Any
) -> dd.Run:
    settings = {"polarity": -1, "s0": 0.3, "snapshot_spacing": None} | options
    return ensure_run(folder, name, device=device, drive=drive, duration=duration, **settings)


def phase(run: dd.Run) -> np.ndarray:
    return np.unwrap(np.arctan2(run.table["y"], run.table["x"])) * run.polarity


def oersted(folder: Path, model: dd.Model) -> None:
    sweeps = ["oersted_sweep_minus", "oersted_sweep_plus"]
    models = {"no Oersted field in training": model, "two sweeps": ensure_model(folder, "oersted_50", sweeps)}
    models |= {f"one sweep, {name}": ensure_model(folder, name, [name]) for name in sweeps}
    # The field shifts the range of currents, so each chirality has the drive that takes it to s = 0.7.
    for chirality, offset, scale in ((-1, 6.6e10, 0.6e10), (1, 7.5e10, 0.7e10)):
        drive = dd.composite_drive(offset, scale, 300e-9)
        device = COARSE.replace(oersted=True)
        run = reference(folder, f"oersted_validation_{chirality:+d}", drive, 300e-9, device, chirality=chirality)
        for name, one in models.items():
            print(f"C = {chirality:+d}, {name}: {dd.validate(one, run)}")


def field(folder: Path, model: dd.Model) -> None:
    fields = {"rf_0.1mT": dd.Sine(0, 1e-4, 470e6), "static_2mT": 2e-3, "static_4mT": 4e-3, "static_8mT": 8e-3}
    rigid = dataclasses.replace(model, chi_rr=model.chi_rr * 0, chi_phiphi=model.chi_phiphi * 0)
    for name, bx in fields.items():
        with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):
            run = reference(folder, name, dd.Drive(7.5e10, bx=bx), 200e-9)
            print(f"{name}: {dd.validate(model, run)}; with Zeeman's term alone {dd.validate(rigid, run)}")


def locking(folder: Path, model: dd.Model) -> None:
    """From each of the model's edges, step the frequency until the solver's verdict changes."""
    current = 7.5e10
    amplitude = 0.05e-3
    duration = 300e-9
    step = 0.5e6
    free = model.steady_state(current, polarity=-1)
    frequencies = float(free.frequency) + np.linspace(-12e6, 12e6, 481)
    predicted = frequencies[
        dd.locking_map(model, current, frequencies, amplitude, duration=duration, polarity=-1).locked[0]
    ]

    def locks(frequency: float) -> bool:
        drive = dd.Drive(current, bx=dd.Sine(0, amplitude, frequency))
        run = reference(folder, f"locking_{frequency / 1e6:.2f}MHz", drive, duration, s0=float(free.s))
        turns = np.diff(phase(run)[[len(run.t) // 2, -1]])[0] / (2 * np.pi)
        return bool(abs(turns - frequency * duration / 2) < 0.5)

    edges = []
    for edge, outwards in ((predicted[0], -step), (predicted[-1], step)):
        verdict = locks(edge)
        move = outwards if verdict else -outwards
        while locks(edge + move) == verdict and abs(edge - float(free.frequency)) < 20e6:
            edge += move
        edges.append(edge + move / 2)
    print(f"model: {predicted[0] / 1e6:.2f} to {predicted[-1] / 1e6:.2f} MHz, width {np.ptp(predicted) / 1e6:.2f} MHz")
    print(
        f"solver: {edges[0] / 1e6:.2f} to {edges[1] / 1e6:.2f} MHz, width {np.ptp(edges) / 1e6:.2f} ± {step / 1e6} MHz"
    )


def noise(folder: Path, model: dd.Model) -> None:
    """The equilibrium variance does not depend on the damping, and ten times as much gives ten times the samples."""
    run = reference(folder, "thermal_300K", 0.0, 200e-9, COARSE.replace(damping=0.1), s0=0.0, temperature=300.0)
    blocks = np.array([np.nanmean(block**2) for block in np.array_split(run.s[run.t > 5e-9], 20)]) * COARSE.radius**2
    times = np.linspace(0, 200e-9, 201)
    path = dd.predict(model.rescaled(damping=0.1), 0.0, times, s0=np.zeros(1000), temperature=300.0, step=0.2e-9)
    print(f"<X² + Y²> in nm²: solver {blocks.mean() * 1e18:.2f} ± {blocks.std(ddof=1) / 20**0.5 * 1e18:.2f}", end="")
    print(
        f", model {np.mean(path.s[:, 10:] ** 2) * COARSE.radius**2 * 1e18:.2f}, 2 k T/k0 "
        f"{2 * BOLTZMANN * 300 / model.k0(0) * 1e18:.2f}"
    )
    for temperature in (30.0, 300.0):
        state = model.steady_state(-7.5e10)
        times = np.linspace(0, 5e-6, 1001)
        path = dd.predict(model, -7.5e10, times, s0=np.full(1000, state.s), temperature=temperature)
        theory = state.linewidth_per_kelvin * temperature
        print(
            f"linewidth at {temperature:g} K: "
            f"{dd.linewidth(path, skip=0.3e-6) / 1e6:.3f} MHz, theory {theory / 1e6:.3f} MHz"
        )


def design(folder: Path, model: dd.Model) -> None:
    start, target, settle = -6.8e10, 490e6, 10e-9
    plan = dd.design_waveform(model, start, target, (-12e10, 0.0))
    before = model.steady_state(start)
    print(f"model: {plan.settling_time * 1e9:.1f} ns, against {plan.step_settling_time * 1e9:.1f} ns for a step")
    for name, waveform in (("designed", plan.waveform), ("step", plan.final_current)):
        drive = dd.Sequence((start, settle), (waveform, 200e-9))
        run = reference(folder, f"design_{name}", drive, settle + 200e-9, polarity=1, s0=float(before.s))
        window = Window(run.t, 1 / target)
        frequency = window.rate(phase(run)) / (2 * np.pi)
        seconds = settling_time(window.centres - settle, frequency, target, 0.05 * (target - float(before.frequency)))
        print(f"solver, {name}: {seconds * 1e9:.1f} ns")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (oersted, field, locking, noise, design)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CHECK", help=f"any of {', '.join(checks)}; by default all")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="the folder for the simulations")
    parser.add_argument("--model", help="a model of the 4 nm disc; by default that of our own sweep")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(checks):
        parser.error(f"unknown check: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    tested = (
        dd.load_model(arguments.model) if arguments.model else ensure_model(arguments.runs, "sweep_50", ["sweep_50"])
    )
    for chosen in arguments.names or checks:
        print(f"== {chosen}", flush=True)
        checks[chosen](arguments.runs, tested)
