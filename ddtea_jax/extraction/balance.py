"""Whether a model moves as its own training run did. The run's side of this needs no interpolation."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..drives.inputs import acting, scaled
from ..micromagnetics.orbits import Window, mean_period, unwrapped_phase
from ..micromagnetics.run import Run
from ..support.compiling import quick_jit
from ..support.constants import TIME_UNIT
from ..support.small import Vector
from ..thiele.equation import Values
from ..thiele.model import Model, oscillator_of
from ..thiele.oscillator import Oscillator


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

    def by_shell(self, s_max: float, cell: float) -> "Balance":
        """The means over rings, counted inwards from `s_max`.

        The grid pins the core and ripples its rates, so a ring is at least a `cell` wide (in radii), and the three
        innermost are left out.
        """
        width = max(0.04, cell)
        inside = (self.s <= s_max) & (self.s >= min(3 * width, s_max / 2))
        _, shell, counts = np.unique((s_max - self.s[inside]) // width, return_inverse=True, return_counts=True)
        return Balance(*(np.bincount(shell, values[inside]) / counts for values in self))


@quick_jit
def _velocities(oscillator: Oscillator, x: Array, y: Array, u: Values) -> tuple[list[Vector], Vector]:
    """With the inputs and without, and the resting point."""
    equation = oscillator.equation()
    return [jax.vmap(equation.velocity)((x, y), own) for own in (u, {})], equation.basis.rest


def measure_balance(model: Model, run: Run) -> Balance:
    track = run.track
    z = (track.x + 1j * track.y) / run.device.radius
    oscillator = oscillator_of(model, run.polarity, run.chirality, run.device.oersted)
    found, rest = _velocities(oscillator, z.real, z.imag, scaled(acting(track.table, run.device), run.device))
    velocities, about_rest = np.array(found, float), z - complex(*rest)
    z = np.where(np.abs(about_rest) > 1e-6, about_rest, 1e-6)
    s = np.abs(z)
    rate, free_rate = (velocities[:, 0] + 1j * velocities[:, 1]) / z / TIME_UNIT
    growth, omega, free_growth = rate.real, rate.imag, free_rate.real
    phase = unwrapped_phase(track.t, z, omega)
    window = Window(track.t, mean_period(track.t, phase))
    return Balance(
        window.mean(s),
        window.rate(phase),
        window.rate(np.log(s)),
        *map(window.mean, (omega, growth - free_growth, -free_growth)),
    )


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def diagnose(shells: Balance, model: Model) -> str:
    """The likeliest reason why the power balance fails."""
    device = model.device
    if not shells.pumping.any():
        return "Check the damping."
    if rms(shells._replace(pumping=-shells.pumping).power_misfit) < min(0.1, rms(shells.power_misfit)):
        return (
            "It holds with the opposite current, so the current's sign is wrong. A fixed layer below the free layer "
            "flips that sign: set fixed_layer, or negate the current."
        )
    # The run tells the two apart because damping grows with s, and pumping hardly does.
    as_pumping = np.linalg.lstsq(shells.pumping[:, None], shells.growth + shells.damping)[0][0]
    as_damping = np.linalg.lstsq(shells.damping[:, None], shells.pumping - shells.growth)[0][0]
    causes = [
        (
            rms(shells._replace(pumping=as_pumping * shells.pumping).power_misfit),
            f"a spin torque {as_pumping:.3g} times as strong: check the current, and whether spin_polarization is "
            f"{as_pumping * device.spin_polarization:.3g} (it is twice mumax's ε)",
        ),
        (
            rms(shells._replace(damping=as_damping * shells.damping).power_misfit * as_damping),
            f"damping = {as_damping * device.damping:.3g} in place of {device.damping:.3g}",
        ),
    ]
    best, other = sorted(causes)
    return f"The run fits {best[1]}. Less well, it fits {other[1]}."
