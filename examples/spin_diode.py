"""The voltage that a junction rectifies from 20 µA at radio frequency. A bias towards the threshold sharpens it."""

import numpy as np

import ddtea_jax as dd

model = dd.load_model("feb_junction")
biases = np.array([0, 0.5, 0.8]) * model.critical_currents().onset
frequencies = model.steady_state(0.0).frequency * np.linspace(0.92, 1.18, 161)
volts = dd.diode_voltage(model, frequencies[None], model.device.current_density(20e-6), bias=biases[:, None])
print(f"Peak voltages: {np.round(np.abs(volts).max(axis=1) * 1e6, 1)} µV")
dd.plot.diode(frequencies, biases * model.device.area, volts).savefig("spin_diode.png")
