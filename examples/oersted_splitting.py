"""The Oersted field splits f(J) by chirality, and deforms the vortex as well.

disc_4nm.json is the paper's disc on 4 nm cells, saved without its samples. It came from two sweeps:

    device = dd.Device.permalloy_disc(oersted=True)
    model = dd.extract([dd.simulate(device, chirality=chirality) for chirality in (-1, 1)])
"""

import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.load_model(Path(__file__).with_name("disc_4nm.json"))
undeformed = dataclasses.replace(model, device=model.device.replace(oersted=False), oersted_slopes={})

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for chirality in (-1, 1):
    onset, limit = model.critical_currents(chirality=chirality)
    currents = np.linspace(1.02 * onset, 0.95 * limit, 100)
    frequency = model.steady_state(currents, chirality=chirality).frequency
    without = undeformed.steady_state(currents, chirality=chirality, oersted=True).frequency
    left.plot(-currents / 1e10, frequency / 1e6, label=f"$C$ = {chirality:+d}")
    right.plot(-currents / 1e10, (frequency - without) / 1e6)
left.set(xlabel="$-J$ (MA/cm²)", ylabel="$f$ (MHz)")
right.set(xlabel="$-J$ (MA/cm²)", ylabel="shift from the deformation (MHz)")
left.legend()
figure.savefig("oersted_splitting.png", dpi=150)
