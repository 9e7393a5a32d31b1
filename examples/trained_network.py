"""Train the currents of three coupled junctions, so that each is the one that responds to its own band of frequencies.

Below its threshold a junction is a resonator, which its direct current tunes. The largest orbit names the band.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import ddtea_jax as dd

model = dd.load_model("feb_junction")
network = dd.Network(model, [[0, 0], [900e-9, 0], [1800e-9, 0]])
bands, half_width, times = np.array([325e6, 335e6, 345e6]), 3e6, np.linspace(0, 150e-9, 7)


def orbits(currents: jax.Array, frequencies: np.ndarray) -> jax.Array:
    """s with shape (frequencies, dots), for currents in 1e10 A/m² and a weak field."""
    drive = dd.Drive(currents * 1e10, bx=dd.Sine(0, 5e-5, frequencies[:, None]))
    return dd.predict_network(network, drive, times, s0=0.0, step=0.25e-9).s[..., -3:].mean(axis=-1)


def samples(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    labels = np.arange(count) % 3
    return bands[labels] + np.random.default_rng(seed).uniform(-half_width, half_width, count), labels


def loss(currents: jax.Array) -> jax.Array:
    frequencies, labels = samples(12, seed=0)
    return optax.softmax_cross_entropy_with_integer_labels(4 * jnp.log(orbits(currents, frequencies)), labels).mean()


def accuracy(currents: jax.Array) -> float:
    frequencies, labels = samples(90, seed=1)
    return float(np.mean(orbits(currents, frequencies).argmax(axis=1) == labels))


start = currents = jnp.full(3, -2.5)
optimizer, step, losses = optax.adam(0.08, b1=0.6), jax.jit(jax.value_and_grad(loss)), []
state = optimizer.init(currents)
for _ in range(20):
    value, gradient = step(currents)
    change, state = optimizer.update(gradient, state)
    currents, losses = jnp.clip(currents + change, -4.0, 0.0), [*losses, value]
before, after = accuracy(start), accuracy(currents)
milliamperes = np.asarray(currents, float) * 1e13 * model.device.area
print(f"The currents {milliamperes.round(2)} mA get {after:.0%} right, up from {before:.0%}.")

figure, (learning, response) = plt.subplots(1, 2, figsize=(8.6, 3.3), layout="constrained")
learning.plot(losses)
learning.set(xlabel="step", ylabel="cross-entropy", yscale="log")
sweep = np.linspace(315e6, 355e6, 90)
for dot, curve in enumerate(orbits(currents, sweep).T):
    response.plot(sweep / 1e6, curve, label=f"dot {dot + 1}")
    response.axvspan(*(bands[dot] + half_width * np.array([-1, 1])) / 1e6, color=f"C{dot}", alpha=0.12, linewidth=0)
response.set(xlabel="input frequency (MHz)", ylabel="$s$")
response.legend(frameon=False)
figure.savefig("trained_network.png", dpi=150)
