"""Design the current that hops to 490 MHz fastest, and play it in the micromagnetic solver."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.load_model(Path(__file__).with_name("disc_4nm.json"))  # a mesh on which the solver takes seconds
start, target = -6.8e10, 490e6
design = dd.design_waveform(model, start, target, bounds=(-12e10, 0.0), oersted=False)
print(f"It settles in {design.settling_time * 1e9:.1f} ns, and a step in {design.step_settling_time * 1e9:.0f} ns.")

s0 = float(model.steady_state(start, oersted=False).s)
times = np.linspace(0, 160e-9, 801)
run = dd.simulate(model.device.replace(oersted=False), design.waveform, duration=25e-9, s0=s0, snapshot_spacing=None)
turns = np.unwrap(np.arctan2(run.table["y"], run.table["x"])) / (2 * np.pi)
simulated = (turns[204:] - turns[:-204]) / 2.04e-9  # over one period

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4.5), layout="constrained")
bottom.plot(run.t[102:-102] * 1e9, simulated / 1e6, color="0.7", linewidth=5, label="micromagnetics")
for label, waveform in (("designed", design.waveform), ("step", dd.Constant(design.final_current))):
    top.plot(times * 1e9, -waveform(times) / 1e10)
    bottom.plot(times * 1e9, dd.predict(model, waveform, times, s0=s0, oersted=False).frequency / 1e6, label=label)
top.set(ylabel="$-J$ (MA/cm²)")
bottom.set(xlabel="$t$ (ns)", ylabel="$f$ (MHz)")
bottom.legend()
figure.savefig("frequency_hop.png", dpi=150)
