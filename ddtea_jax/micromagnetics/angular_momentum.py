"""The angular momentum L, which generates the rotation of a texture about z.

A state that turns rigidly at ω is a stationary point of E + ω L, and along a family of them ω = −dE/dL. The gradient
of L is the gyrotropic force of that rotation, so the state has the deformation that the texture's speed causes.
Frequencies are in units of γ μ0 Ms.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, cross, dot
from ..support.numerics import ratio_where

Series = Float[np.ndarray, " states"]


class AngularMomentum(eqx.Module):
    """L = winding · Σ mz + Σ w Ω, where Ω is the solid angle that m covers on a plaquette of four cells.

    The first sum turns the spins, and the second moves the texture along the rim.
    """

    weights: Float[Array, "nz cells"]  # w = ψ / cell area, with the stream function ψ
    winding: int = eqx.field(static=True)
    row: int = eqx.field(static=True)  # the step to the next cell along y

    def __init__(self, device: Device, grid: Grid, layout: Layout, winding: int) -> None:
        self.weights = layout.flatten(_stream_function(device, grid) / np.prod(grid.cell_size[:2]))
        self.winding = winding
        self.row = layout.row

    def __call__(self, m: Flat) -> Array:
        anticlockwise = 0, 1, self.row + 1, self.row
        corners = jnp.stack([jnp.roll(m, -shift, -1) for shift in anticlockwise], axis=1)
        triangles = _solid_angle(corners, jnp.roll(corners, -1, 1), jnp.roll(corners, -2, 1))
        solid_angles = jnp.sum(triangles, axis=0) / 2  # the four triangles cover a plaquette twice
        return self.winding * jnp.sum(m[2]) + jnp.sum(self.weights * solid_angles)

    def gradient(self, m: Flat) -> Flat:
        """∂L/∂m. Moving a and b changes the solid angle on the left of their bond by −(δa + δb)·(a × b)/(1 + a·b)."""
        w = self.weights
        gradient = self.winding * jnp.eye(3, dtype=m.dtype)[2, :, None, None]
        along_x = 1, w - jnp.roll(w, self.row, -1)
        along_y = self.row, jnp.roll(w, 1, -1) - w
        for shift, left_less_right in (along_x, along_y):
            neighbour = jnp.roll(m, -shift, -1)
            # The roll also pairs cells on opposite edges. They have no weight, but may be antiparallel.
            weight = ratio_where(left_less_right[None] != 0, left_less_right[None], 1 + dot(m, neighbour))
            bond = jnp.stack(cross(m, neighbour)) * weight
            gradient -= bond + jnp.roll(bond, shift, -1)
        return gradient


def _solid_angle(a: Array, b: Array, c: Array) -> Array:
    """Berg and Lüscher's: tan Ω/2 = a·(b × c) / (1 + a·b + b·c + c·a)."""
    triple_product = dot(a, jnp.stack(cross(b, c)))
    return 2 * jnp.arctan2(triple_product, 1 + dot(a, b) + dot(b, c) + dot(c, a))[0]


def _stream_function(device: Device, grid: Grid) -> Float[np.ndarray, "nz ny nx"]:
    """ψ of a flow that circles along the rim: ∇²ψ = −2, with ψ = 0 there. In a disc it is ½ (R² − r²).

    It lives on the plaquettes whose four cells are magnetic. Each is stored at its lower left cell.
    """
    pairs = grid.mask[..., 1:] & grid.mask[..., :-1]
    is_whole = np.pad(pairs[:, 1:] & pairs[:, :-1], ((0, 0), (0, 1), (0, 1)))
    (nx, ny, _), (dx, dy, _) = grid.cells, grid.cell_size
    if device.shape == "disc":
        x, y = grid.positions
        return is_whole * (device.radius**2 - (x + dx / 2) ** 2 - (y + dy / 2) ** 2) / 2

    def second_difference(n: int, step: float) -> scipy.sparse.sparray:
        return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / step**2

    minus_laplacian = scipy.sparse.kronsum(second_difference(nx, dx), second_difference(ny, dy), "csr")
    inside = np.flatnonzero(is_whole[0])
    psi = np.zeros((ny, nx))
    psi.flat[inside] = scipy.sparse.linalg.spsolve(minus_laplacian[inside][:, inside], np.full(len(inside), 2.0))
    return is_whole * psi


def rotation_frequency(
    label: Series, energy: Series, momentum: Series, degree: int, ripple: Float[np.ndarray, "states k"] | None = None
) -> Polynomial:
    """ω = −dE/dL along a family of states, as a polynomial of this `degree` in their `label`, such as s² or L itself.

    E and L are fitted one degree higher. Any `ripple` holds functions that are fitted along, and left out.
    """
    domain = np.array([label.min(), label.max()])
    powers = np.vander(np.interp(label, domain, [-1, 1]), degree + 2, increasing=True)
    basis = powers if ripple is None else np.hstack([powers, ripple])
    coefficients, *_ = np.linalg.lstsq(basis, np.column_stack([energy, momentum]))
    d_energy, d_momentum = (Polynomial(column[: degree + 2], domain).deriv()(label) for column in coefficients.T)
    return Polynomial.fit(label, -d_energy / d_momentum, degree)
