"""The Arnold tongue of an oscillator under a radio-frequency field."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model, current = dd.load_model("paper"), -7.5e10
free = float(model.steady_state(current).frequency)
frequencies = free + np.linspace(-20e6, 20e6, 61)
amplitudes = np.linspace(0.01e-3, 0.2e-3, 12)
tongue = dd.locking_map(model, current, frequencies, amplitudes, duration=0.6e-6)
print(f"At {amplitudes[-1] * 1e3:g} mT it locks over {tongue.width[-1] / 1e6:.0f} MHz.")

figure, axes = plt.subplots(figsize=(5.4, 3.6), layout="constrained")
beat = np.ma.masked_where(tongue.locked, np.asarray(tongue.frequency) - frequencies) / 1e6
figure.colorbar(axes.pcolormesh(frequencies / 1e6, amplitudes * 1e3, beat, cmap="coolwarm"), label="beat (MHz)")
axes.text(free / 1e6, 0.15, "locked", ha="center")
axes.set(xlabel="field frequency (MHz)", ylabel="field amplitude (mT)")
figure.savefig("injection_locking.png", dpi=150)
