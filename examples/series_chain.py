"""Four junctions in series pull on each other's phases through the current that they share. These do not lock."""

import numpy as np

import ddtea_jax as dd

model, current = dd.load_model("feb_junction"), -7e10
circuit = dd.Circuit("series", load=50.0)
chain = dd.Network([model] * 4, circuit=circuit)
currents, times = current * np.linspace(0.995, 1.005, 4), np.linspace(0, 2e-6, 401)
path = dd.predict_network(chain, currents, times, s0=0.4, phi0=np.array([0.0, 1.0, 2.5, 4.0]))
print(f"Their frequencies in MHz: {np.round(np.abs(path.phi[:, -1] - path.phi[:, 200]) / (2 * np.pi), 2)}")
print(f"The order parameter ends at {dd.order_parameter(path)[-1]:.2f}.")
dd.plot.network(path).savefig("series_chain.png")
