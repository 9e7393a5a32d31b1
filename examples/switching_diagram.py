"""Which rotating fields reverse a vortex's core within 10 ns? The solver checks points near the border."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.load_model(Path(__file__).parent / "thick_disc.json")  # from dd.extract(dd.simulate(model.device))
frequencies, amplitudes = np.linspace(0.58e9, 0.78e9, 41), np.linspace(1e-3, 4.2e-3, 33)
duration, margin = 10e-9, 0.1


def rotating(frequency: np.ndarray, amplitude: np.ndarray) -> dd.Drive:
    """Anticlockwise, as a core of polarity +1 gyrates."""
    return dd.Drive(bx=dd.Sine(0, amplitude, frequency, np.pi / 2), by=dd.Sine(0, amplitude, frequency))


drive, times = rotating(frequencies, amplitudes[:, None]), np.linspace(0, duration, 101)
path = dd.predict(model, drive, times, s0=0.0, step=0.05e-9, reversal=True)
switched = np.any(path.polarities < 0, axis=-1)
first = np.where(switched, times[np.argmax(path.polarities < 0, axis=-1)], np.nan)

figure, axes = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
figure.colorbar(axes.pcolormesh(frequencies / 1e6, amplitudes * 1e3, first * 1e9), label="time to reverse (ns)")
reachable, agreements = np.flatnonzero(switched[-8]), []
for column in np.quantile(reachable, [0.1, 0.5, 0.9]).astype(int):
    for side in (-1, 1):
        amplitude = amplitudes[np.argmax(switched[:, column])] * (1 + side * margin)
        options = {"duration": duration, "s0": 0.0, "chirality": model.chirality, "snapshot_spacing": None}
        reverses = (
            dd.simulate(model.device, rotating(frequencies[column], amplitude), **options).status == "core reversal"
        )
        axes.plot(frequencies[column] / 1e6, amplitude * 1e3, "ro" if reverses else "kx")
        agreements.append(reverses == (side > 0))
print(f"The solver agrees at {sum(agreements)} of {len(agreements)} points, {margin:.0%} off the border.")
axes.set(xlabel="frequency (MHz)", ylabel="amplitude (mT)", title="solver: ● reverses, × does not")
figure.savefig("switching_diagram.png", dpi=150)
