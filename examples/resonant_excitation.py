"""Excite a vortex at rest with a radio-frequency field. The resonance leans over as the orbit stiffens."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

frequencies = np.linspace(420e6, 500e6, 81)
amplitudes = np.array([0.1e-3, 0.3e-3, 0.6e-3])
drive = dd.Drive(0.0, bx=dd.Sine(0.0, amplitudes[:, None], frequencies))
path = dd.predict(dd.load_model("paper"), drive, np.linspace(0, 300e-9, 301), s0=0.0, step=0.125e-9)

figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
for amplitude, s in zip(amplitudes, path.s[..., -50:].mean(axis=-1), strict=True):
    axes.plot(frequencies / 1e6, s, label=f"{amplitude * 1e3:g} mT")
axes.set(xlabel="field frequency (MHz)", ylabel="$s$")
axes.legend()
figure.savefig("resonant_excitation.png", dpi=150)
