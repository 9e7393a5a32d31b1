"""Four junctions in series lock in phase through the current that they share, once delayed feedback sets its phase."""

import numpy as np

import ddtea_jax as dd

chain = dd.Network([dd.load_model("feb_junction")] * 4, circuit=dd.Circuit("series", load=50.0, gain=1.0, delay=2.6e-9))
currents, times = -6.5e10 * np.linspace(0.999, 1.001, 4), np.linspace(0, 2e-6, 4001)
path = dd.predict_network(chain, currents, times, s0=0.6, phi0=np.array([0.0, 1.0, 2.5, 4.0]))
print(f"Their frequencies in MHz: {np.round(np.abs(path.phi[:, -1] - path.phi[:, 3000]) / np.pi, 2)}")
print(f"The order parameter ends at {dd.order_parameter(path)[-1]:.2f}.")
dd.plot.network(path).savefig("series_chain.png")
