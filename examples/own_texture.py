"""A texture that does not ship with the package: an antivortex, in a dot with four cusps."""

import jax.numpy as jnp
import numpy as np

import ddtea_jax as dd


class Antivortex(dd.Texture):
    """Its coordinates are the default ones, x and y. Lengths are in units of the device's radius."""

    name = "antivortex"

    def guess(self, device, cells, q, signs):
        core = 1.5 * device.exchange_length / device.radius
        x, y = (cells.x - q[0]) / core, (cells.y - q[1]) / core
        return x, -y, signs["polarity"] * jnp.exp(-(x**2) - y**2)

    def measure(self, device, cells, m):
        weight = m[2] ** 4 / cells.mean(m[2] ** 4)
        return cells.mean(weight * cells.x), cells.mean(weight * cells.y)

    def polarity(self, device, cells, m):
        return jnp.where(jnp.abs(m[2]).max() > 0.7, jnp.sign(cells.mean(m[2] ** 3)), 0)


x, y = np.abs(np.mgrid[-1:1:40j, -1:1:40j])
device = dd.Device.permalloy_disc(
    shape="mask", mask=x**0.6 + y**0.6 < 1.15, size=(120e-9, 120e-9), cells=(40, 40, 1), damping=0.05
).replace(spin_polarization=0.7, ranges={"Jx": (-2e11, 2e11)})
model = dd.derive(device, texture=Antivortex())

drive = dd.Drive(jx=dd.Sine(0, 1.8e11, 550e6))
result = dd.validate(model, dd.simulate(device, drive, duration=6e-9, s0=0.0, texture=Antivortex()))
print(result)
dd.plot.validation(result).savefig("own_texture.png")
