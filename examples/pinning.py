"""Grains pin the core: they move the threshold, can give it hysteresis, and change the frequency on small orbits."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

clean = dd.Device.permalloy_disc()
granular = clean.with_grains(20e-9, saturation_magnetization=0.03, seed=1)
models = {"clean": dd.derive(clean), "granular": dd.extract(dd.simulate(granular))}

currents, times = -np.linspace(4.5e10, 8.5e10, 41), np.linspace(0, 3e-6, 6001)
figure, (orbit, tuning) = plt.subplots(2, figsize=(5.2, 5), sharex=True, layout="constrained")
for colour, (name, model) in zip(("C0", "C3"), models.items(), strict=True):
    print(f"The {name} dot starts at {model.critical_currents().onset:.3g} A/m².")
    path = dd.predict(model, currents, times, s0=np.array([[0.02], [0.5]]), step=0.1e-9)
    size = path.s[..., -1000:].mean(axis=-1)
    frequency = np.where(size > 0.1, (path.phi[..., -1] - path.phi[..., -1001]) / (2 * np.pi * times[1000]), np.nan)
    for start, style, s, f in zip(("rest", "a wide orbit"), ("-", "--"), size, frequency, strict=True):
        orbit.plot(-currents / 1e10, s, colour + style, label=f"{name}, from {start}")
        tuning.plot(-currents / 1e10, f / 1e6, colour + style)
orbit.set(ylabel="s")
orbit.legend()
tuning.set(xlabel="|J| (1e10 A/m²)", ylabel="frequency (MHz)")
figure.savefig("pinning.png", dpi=150)
