"""Two discs lock through their stray fields, and do so over a wider range if their polarities are opposite."""

import matplotlib.pyplot as plt
import numpy as np

import ddtea_jax as dd

model = dd.derive(dd.Device.permalloy_disc())
current, gaps, detunings = 6.8e10, np.array([500, 700, 1000, 1400]) * 1e-9, np.geomspace(1.5e8, 1.3e10, 48)

figure, (pulling, ranges) = plt.subplots(1, 2, figsize=(8.6, 3.3), layout="constrained")
widths = {}
for name, polarity in (("equal polarities", 1), ("opposite polarities", -1)):
    pairs = [dd.Network(model, [[0, 0], [2 * model.device.radius + gap, 0]], polarity=[1, polarity]) for gap in gaps]
    found = [dd.locking_range(pair, -current, -polarity * (current + detunings), duration=2e-6) for pair in pairs]
    widths[name] = np.array([np.max(detunings * np.logical_and.accumulate(one.locked[0])) for one in found])
    pulling.plot(detunings / 1e10, np.diff(found[1].frequency[0])[:, 0] / 1e6, label=name)
    ranges.loglog(gaps * 1e9, widths[name] / 1e10, "o-")
pulling.set(xlabel="$|J_2| - |J_1|$ (10¹⁰ A/m²)", ylabel="$f_2 - f_1$ (MHz)", title=f"a gap of {gaps[1] * 1e9:.0f} nm")
pulling.legend(frameon=False)
ranges.set(xlabel="gap (nm)", ylabel="locked up to (10¹⁰ A/m²)")
ranges.set_xticks(gaps * 1e9, [f"{gap * 1e9:.0f}" for gap in gaps])
ranges.set_xticks([], minor=True)
figure.savefig("two_dots.png", dpi=150)
