"""Whether a model moves as its training run did. The run's side of this needs no interpolation."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ...bases.basis import Values
from ...drives.inputs import acting, scaled
from ...manifold.manifold import core_positions
from ...micromagnetics.orbits import Window, mean_period, unwrapped_phase
from ...micromagnetics.run import Run, vortex_rows
from ...support.constants import TIME_UNIT
from ...support.small import Vector
from ...thiele.model import Model, equation_of, prepared
from ..projection.samples import rms

_RING_WIDTH = 0.04  # in radii, at least
_PINNED_RINGS = 3  # the innermost, in which the mesh pins the core
_OFF_CENTRE = 1e-6  # radii from the equilibrium, where a core that lies on it is taken to be
_EXPLAINED = 0.1  # the power misfit below which a changed parameter explains the run


class Balance(NamedTuple):
    """Rates in 1/s along a run, each averaged over a turn. The model's growth is `pumping` less `damping`."""

    s: np.ndarray
    omega: np.ndarray
    growth: np.ndarray
    model_omega: np.ndarray
    pumping: np.ndarray
    damping: np.ndarray

    @property
    def frequency_misfit(self) -> np.ndarray:
        return self.model_omega / self.omega - 1

    @property
    def power_misfit(self) -> np.ndarray:
        """The spin-torque power less the dissipation and less dE/dt, as a share of the dissipation."""
        return (self.pumping - self.damping - self.growth) / self.damping

    def by_ring(self, s_max: float, cell: float) -> "Balance":
        """The means over rings, counted inwards from `s_max`.

        The grid pins the core and ripples its rates, so a ring is at least a `cell` wide (in radii), and the three
        innermost are left out.
        """
        width = max(_RING_WIDTH, cell)
        is_inside = (self.s <= s_max) & (self.s >= min(_PINNED_RINGS * width, s_max / 2))
        _, ring, counts = np.unique((s_max - self.s[is_inside]) // width, return_inverse=True, return_counts=True)
        return Balance(*(np.bincount(ring, values[is_inside]) / counts for values in self))


@jax.jit
def _velocities(model: Model, x: Array, y: Array, u: Values) -> tuple[Vector, Vector, Vector]:
    """With the inputs and without, and the resting point."""
    equation = equation_of(model)
    velocity = jax.vmap(equation.velocity)
    return velocity((x, y), u), velocity((x, y), {}), equation.basis.rest


def _as_complex(vector: Vector) -> np.ndarray:
    x, y = np.array(vector, float)
    return x + 1j * y


def measure_balance(model: Model, run: Run) -> Balance:
    track = run.track
    z = core_positions(run, vortex_rows(run))
    u = scaled(acting(track.table, run.device), run.device)
    with_signs = prepared(model, run.polarity, run.chirality, run.device.oersted)
    driven, free, rest = map(_as_complex, _velocities(with_signs, z.real, z.imag, u))
    z = np.where(np.abs(z - rest) > _OFF_CENTRE, z - rest, _OFF_CENTRE)

    # ż/z = ṡ/s + i φ̇
    rate = driven / z / TIME_UNIT
    free_rate = free / z / TIME_UNIT
    phase = unwrapped_phase(track.t, z, rate.imag)
    window = Window(track.t, mean_period(track.t, phase))
    return Balance(
        s=window.mean(np.abs(z)),
        omega=window.rate(phase),
        growth=window.rate(np.log(np.abs(z))),
        model_omega=window.mean(rate.imag),
        pumping=window.mean(rate.real - free_rate.real),
        damping=window.mean(-free_rate.real),
    )


def _best_factor(x: np.ndarray, y: np.ndarray) -> float:
    """The k of y = k x, by least squares."""
    return float(x @ y / (x @ x))


def diagnose(rings: Balance, model: Model) -> str:
    """The likeliest reason why the power balance fails."""
    device = model.device
    if not rings.pumping.any():
        return "Check the damping."
    if rms(rings._replace(pumping=-rings.pumping).power_misfit) < min(_EXPLAINED, rms(rings.power_misfit)):
        return (
            "It holds with the opposite current, so the current's sign is wrong. A fixed layer below the free layer "
            "flips that sign: set fixed_layer, or negate the current."
        )
    # The run tells the two apart because damping grows with s, and pumping hardly does.
    as_pumping = _best_factor(rings.pumping, rings.growth + rings.damping)
    as_damping = _best_factor(rings.damping, rings.pumping - rings.growth)
    causes = [
        (
            rms(rings._replace(pumping=as_pumping * rings.pumping).power_misfit),
            f"a spin torque {as_pumping:.3g} times as strong: check the current, and whether spin_polarization is "
            f"{as_pumping * device.spin_polarization:.3g} (it is twice mumax's ε)",
        ),
        (
            rms(rings._replace(damping=as_damping * rings.damping).power_misfit * as_damping),
            f"damping = {as_damping * device.damping:.3g} in place of {device.damping:.3g}",
        ),
    ]
    (_, best), (_, other) = sorted(causes)
    return f"The run fits {best}. Less well, it fits {other}."
