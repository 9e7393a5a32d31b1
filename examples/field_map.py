"""A junction's frequency and power over current and perpendicular field, and Ms and K fitted to that map.

The map is the `Family` at the true values, with noise. Deriving the 27 members takes a few minutes.
"""

import warnings

import numpy as np

import ddtea_jax as dd

device = dd.Device.feb_junction(radius=100e-9, cells=(64, 64, 1), resistance=125.0)
ranges = {"saturation_magnetization": (1.25e6, 1.4e6), "anisotropy": (1.5e5, 3e5), "bias_field": (0.2, 0.5)}
family = dd.derive_family(device, members=3, **ranges)
truth = {"saturation_magnetization": 1.35e6, "anisotropy": 2e5}

fields, currents = np.linspace(0.2, 0.5, 60), np.linspace(-0.35e11, -1.65e11, 160)
models = family(bias_field=fields[:, None], **truth)
with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):  # a corner lies beyond the last orbit
    signal = dd.emission(models, currents[None])
threshold = models.critical_currents().onset[:, 0] * device.area
dd.plot.field_map(fields, currents * device.area, signal, threshold).savefig("field_map.png")

rows, columns = (index[::50] for index in np.nonzero((signal.s > 0.2) & (signal.s < 0.6)))
measured = signal.frequency[rows, columns] + np.random.default_rng(0).normal(0, 1e6, len(rows))
fit = dd.fit_device(
    family, dd.SteadyData(currents[columns], frequency=measured, frequency_error=1e6), bias_field=fields[rows]
)
print(fit, f"The truth was {truth}.", sep="\n")
