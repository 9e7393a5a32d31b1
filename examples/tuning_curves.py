"""A tunnel junction's frequency, power and linewidth against the current, calibrated to a (synthetic) measurement."""

import numpy as np

import ddtea_jax as dd

model = dd.load_model("feb_junction")
onset, limit = model.critical_currents()

measured_at = np.linspace(1.15 * onset, 0.9 * limit, 15)
truth = model.rescaled(damping=0.0086, stiffness=0.97)
measured = truth.steady_state(measured_at).frequency + np.random.default_rng(0).normal(0, 0.2e6, 15)
data = dd.SteadyData(measured_at, frequency=measured, frequency_error=0.2e6)
fit = dd.calibrate(model, data, parameters=["damping", "stiffness"])
print(fit)

currents = np.linspace(0.8 * onset, 0.95 * limit, 300)
figure = dd.plot.emission(currents * model.device.area, dd.emission(fit.model, currents, temperature=300))
figure.axes[0].plot(measured_at * model.device.area * 1e3, measured / 1e6, "k.")
figure.savefig("tuning_curves.png")
