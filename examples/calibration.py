"""Calibrate the model to a device, from its f(J) and its response to a current step. The data here are synthetic."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.load_model("paper")
truth = {"damping": 0.0115, "spin_polarization": 0.22, "stiffness": 0.96}
device = model.rescaled(**truth)
rng = np.random.default_rng(1)

currents = np.linspace(-6.5e10, -8.4e10, 20)
times = np.linspace(0, 250e-9, 50)
drive = -8e10
steady = device.steady_state(currents).frequency + rng.normal(0, 0.3e6, len(currents))
trace = dd.predict(device, drive, times, s0=0.2).frequency + rng.normal(0, 1e6, len(times))

data = [
    dd.SteadyData(currents, frequency=steady, frequency_error=0.3e6),
    dd.TraceData(drive, times, s0=0.2, frequency=trace, frequency_error=1e6),
]
fit = dd.calibrate(model, data)
print(fit, f"The truth was {truth}.", sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.errorbar(-currents / 1e10, steady / 1e6, 0.3, fmt="k.", label="measured")
right.errorbar(times * 1e9, trace / 1e6, 1.0, fmt="k.")
for label, one, style in (("before", model, "--"), ("calibrated", fit.model, "-")):
    left.plot(-currents / 1e10, one.steady_state(currents).frequency / 1e6, style, label=label)
    right.plot(times * 1e9, dd.predict(one, drive, times, s0=0.2).frequency / 1e6, style)
left.set(xlabel="$-J$ (MA/cm²)", ylabel="$f$ (MHz)")
right.set(xlabel="$t$ (ns)", ylabel="$f$ (MHz)")
left.legend()
figure.savefig("calibration.png", dpi=150)
