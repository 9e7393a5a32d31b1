"""What a spectrum analyser sees at room temperature: the line, and the phase noise behind its width."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model, current, temperature = dd.load_model("paper"), -7.5e10, 300.0
state, times = model.steady_state(current), np.linspace(0, 4e-6, 8001)
path = dd.predict(model, current, times, s0=np.full(200, state.s), temperature=temperature, seed=1)

spectrum = dd.power_spectrum(times, dd.magnetoresistance(model, path, reference=(1, 0)), segments=4)
noise = dd.phase_noise(path, skip=0.2e-6)
theory = state.linewidth_per_kelvin * temperature
print(
    f"Linewidth {dd.linewidth(path, skip=0.2e-6) / 1e6:.1f} MHz; auto-oscillator theory gives {theory / 1e6:.1f} MHz."
)
print(
    f"Γp = {state.relaxation_rate:.3g} /s, ν = {state.nonlinearity:.1f}, df/dJ = {state.tunability * 1e4:.1f} MHz per "
    "MA/cm²."
)

corner = (np.pi * noise.frequency / state.relaxation_rate) ** 2
expected = (
    theory / np.pi / noise.frequency**2 * (1 + state.nonlinearity**2 / (1 + corner)) / (1 + state.nonlinearity**2)
)
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(spectrum.frequency / 1e6, spectrum.density.mean(axis=0) * 1e9)
left.set(xlabel="$f$ (MHz)", ylabel=r"PSD of $\langle m_x \rangle$ (1/GHz)", xlim=(460, 520))
right.semilogx(noise.frequency, 10 * np.log10(noise.density / 2), label="ensemble")
right.semilogx(noise.frequency, 10 * np.log10(expected / 2), "k--", linewidth=1, label="theory")
right.set(xlabel="offset (Hz)", ylabel="phase noise (dBc/Hz)")
right.legend()
figure.savefig("spectrum_and_linewidth.png", dpi=150)
