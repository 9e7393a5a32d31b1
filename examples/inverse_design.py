"""Find the radius and thickness that gyrate at 700 MHz with s = 0.4 on the least current. Then simulate that dot."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import ddtea_jax as dd

target, orbit = 700e6, 0.4
device = dd.Device.permalloy_disc(cells=(44, 44, 1))
family = dd.derive_family(device, members=4, radius=(60e-9, 85e-9), thickness=(8e-9, 15e-9))
low, high = np.array(list(family.ranges.values())).T


def operating_point(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The frequency and the current in A that holds the orbit, where `x` runs from 0 to 1 over the ranges."""
    model = family(**dict(zip(family.ranges, low + (high - low) * x, strict=True)))
    density = -(model.D_phiphi(orbit) / model.G(orbit)) * (model.k0(orbit) / model.kappa_st(orbit))
    return model.steady_state(density).frequency, density * model.device.area


def loss(x: jax.Array, penalty: float) -> jax.Array:
    frequency, amperes = operating_point(x)
    return jnp.log(-amperes) + penalty * (frequency / target - 1) ** 2


optimizer, gradient = optax.adam(optax.cosine_decay_schedule(0.03, 600)), jax.jit(jax.grad(loss))
path = [jnp.array([0.8, 0.9])]
state = optimizer.init(path[0])
for penalty in np.geomspace(3, 3e3, 600):  # weak at first, so that the descent can slide along the target's contour
    change, state = optimizer.update(gradient(path[-1], penalty), state)
    path.append(jnp.clip(path[-1] + change, 0, 1))
sizes = low + (high - low) * np.array(path)
designed, amperes = device.replace(radius=sizes[-1, 0], thickness=sizes[-1, 1]), float(operating_point(path[-1])[1])

run = dd.simulate(designed, designed.current_density(amperes), duration=60e-9, s0=orbit, snapshot_spacing=None)
simulated = np.polyfit(run.t[4000:], np.unwrap(np.arctan2(run.table["y"], run.table["x"]))[4000:], 1)[0] / (2 * np.pi)
print(f"R = {designed.radius * 1e9:.1f} nm and h = {designed.thickness * 1e9:.2f} nm take {-amperes * 1e3:.3f} mA.")
print(f"Micromagnetics gyrates at {simulated / 1e6:.1f} MHz.")

grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1)
frequencies, currents = jax.jit(jax.vmap(jax.vmap(operating_point)))(grid)
radii, thicknesses = np.moveaxis(low[None, None] + (high - low)[None, None] * grid, -1, 0) * 1e9
figure, axes = plt.subplots(figsize=(5.2, 3.6), layout="constrained")
figure.colorbar(axes.pcolormesh(radii, thicknesses, -currents * 1e3), label="current (mA)")
axes.clabel(axes.contour(radii, thicknesses, frequencies / 1e6, [target / 1e6], colors="w"), fmt="%g MHz")
axes.plot(*sizes.T * 1e9, "r", *sizes[-1] * 1e9, "r*", markersize=12, clip_on=False)
axes.set(xlabel="radius (nm)", ylabel="thickness (nm)")
figure.savefig("inverse_design.png", dpi=150)
