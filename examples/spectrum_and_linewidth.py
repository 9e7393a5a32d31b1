"""What a spectrum analyser sees at room temperature: the line, and the phase noise behind its width."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.load_model("paper")
current = -7.5e10
temperature = 300.0
state = model.steady_state(current)
times = np.linspace(0, 4e-6, 8001)
path = dd.predict(model, current, times, s0=np.full(200, state.s), temperature=temperature, seed=1)

spectrum = dd.power_spectrum(times, dd.magnetoresistance(model, path, reference=(1, 0)), segments=4)
noise = dd.phase_noise(path, skip=0.2e-6)
theory = state.linewidth_per_kelvin * temperature
width = dd.linewidth(path, skip=0.2e-6)
print(f"Linewidth {width / 1e6:.1f} MHz; auto-oscillator theory gives {theory / 1e6:.1f} MHz.")
print(f"Γp = {state.relaxation_rate:.3g} /s and ν = {state.nonlinearity:.1f}.")
print(f"df/dJ = {state.tunability * 1e4:.1f} MHz per MA/cm².")

corner = (np.pi * noise.frequency / state.relaxation_rate) ** 2
share = (1 + state.nonlinearity**2 / (1 + corner)) / (1 + state.nonlinearity**2)
expected = theory / (np.pi * noise.frequency**2) * share
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(spectrum.frequency / 1e6, spectrum.density.mean(axis=0) * 1e9)
left.set(xlabel="$f$ (MHz)", ylabel=r"PSD of $\langle m_x \rangle$ (1/GHz)", xlim=(460, 520))
right.semilogx(noise.frequency, 10 * np.log10(noise.density / 2), label="ensemble")
right.semilogx(noise.frequency, 10 * np.log10(expected / 2), "k--", linewidth=1, label="theory")
right.set(xlabel="offset (Hz)", ylabel="phase noise (dBc/Hz)")
right.legend()
figure.savefig("spectrum_and_linewidth.png", dpi=150)
