"""The manifold of a disc from steady gyrations at a row of sites."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from ..devices.device import Device
from ..devices.layout import normalized
from ..micromagnetics.constrained import ConstrainedState, Functional, solve_constrained
from ..micromagnetics.energy import field_unit
from ..textures.rigid_vortex import RigidVortex
from ..textures.texture import first_guess
from ..textures.tracking import track_core
from ..textures.vortex import Vortex

FEWEST_ORBITS = 6
_SPACING = 0.05  # between sites, in radii


class Orbit(NamedTuple):
    site: complex  # of the pin, in radii
    core: complex  # by the tracker
    gyration: ConstrainedState


def site_near(device: Device, s: float, angle: float = math.pi / 8) -> complex:
    """A quarter of a cell off the lattice, where the cells' ripple in the energy vanishes."""
    steps = 1 / np.array(device.cells[:2])  # half a cell
    nearest = np.floor(s * np.array([math.cos(angle), math.sin(angle)]) / steps)
    x, y = ((first + np.arange(-2, 3) + 0.5) * step for first, step in zip(nearest, steps, strict=True))
    sites = (x[:, None] + 1j * y).ravel()
    return complex(sites[np.argmin(np.abs(np.abs(sites) - s) + 3 * s * np.abs(np.angle(sites) - angle))])


def fine_sites(device: Device, rough: complex) -> list[complex]:
    """The staircase rim adds a part in cos 4φ, which a site at 22.5° misses. Near it a pair misses cos 8φ too."""
    return [rough] if abs(rough) < 0.42 else [site_near(device, abs(rough), n * math.pi / 16) for n in (1, 3)]


def pairs_among(sites: np.ndarray) -> int:
    """How many radii have two of the `fine_sites`."""
    return int(np.sum((np.abs(sites) > 0.35) & (np.angle(sites) < 3 * math.pi / 32)))


def rim_ripple(sites: np.ndarray) -> np.ndarray:
    """Functions in cos 4φ for a fit to take out: one for every two pairs of sites, and at most three."""
    return np.real(sites**4)[:, None] * np.abs(sites)[:, None] ** np.array([0, 4, 8])[: (pairs_among(sites) + 1) // 2]


class Solver:
    """Steady gyrations of one device and one vortex."""

    def __init__(self, device: Device, polarity: int, chirality: int) -> None:
        self.whole_device = device
        self.device = device = eqx.tree_at(lambda d: d.bias_field[:2], device, (0.0, 0.0))  # which acts as a force
        self.grid, self.polarity, self.chirality = device.grid, polarity, chirality
        self.frame = Functional(device, self.grid, Vortex(), jnp.float64)
        self.evaluations = 0

    def orbit(self, site: complex, omega: Polynomial, start: Orbit | None = None, *, fine: bool) -> Orbit | None:
        """None if no stable vortex gyrates there. `omega` is a polynomial in s²."""
        if start is None:
            signs = {"polarity": self.polarity, "chirality": self.chirality}
            m = first_guess(Vortex(), self.device, self.frame.energy.layout, np.array([site.real, site.imag]), signs)
        else:
            m = start.gyration.m
        point, square = np.array([site.real, site.imag]), abs(site) ** 2
        slope = 2 * omega.deriv()(square) * point if fine else None
        found = solve_constrained(self.frame, m, point, float(omega(square)), slope, 1e-3 if fine else 2e-2)
        self.evaluations += int(found.evaluations)
        core = track_core(self.frame.energy.layout.unflatten(found.m), self.grid)
        position = complex(core.x, core.y) / self.device.radius
        same = core.polarity == self.polarity and core.chirality == self.chirality and abs(position - site) < 0.05
        return Orbit(site, position, found) if found.stable and same else None

    def consistent(self, starts: list[tuple[complex, Orbit | None]], omega: Polynomial) -> list[Orbit]:
        """Orbits at these sites, up to the first unstable one. A rough pass at `omega` finds their own frequencies."""

        def solved(fine: bool) -> list[Orbit]:
            found = (self.orbit(site, omega, start, fine=fine) for site, start in starts)
            return list(filter(None, itertools.takewhile(bool, found)))

        rough = solved(fine=False)
        if len(rough) < FEWEST_ORBITS:
            return rough
        starts, omega = [(orbit.site, orbit) for orbit in rough], frequency_of(rough, 3)
        return solved(fine=True)

    def beside(self, orbit: Orbit, move: complex, omega: Polynomial) -> Orbit:
        """The orbit a small `move` away, which needs no tests. It is NaN if a solve does not converge."""
        site, (m, (along_x, along_y), *_) = orbit.site + move, orbit.gyration
        point, square = np.array([site.real, site.imag]), abs(site) ** 2
        m, slope = normalized(m + move.real * along_x + move.imag * along_y), 2 * omega.deriv()(square) * point
        found = solve_constrained(self.frame, m, point, float(omega(square)), slope, 0.02, test=False, tolerance=1e-3)
        self.evaluations += int(found.evaluations)
        return Orbit(site, orbit.core + move, found._replace(m=jnp.where(found.stable, found.m, jnp.nan)))

    def rigid_frequency(self) -> Polynomial:
        rigid = RigidVortex.of(self.device, self.polarity)
        return Polynomial([0.9, 0.3]) * (
            -self.polarity * rigid.k0 / rigid.G / self.device.gamma / field_unit(self.device)
        )

    def outwards(self, limit: float, done: Callable[[int], None]) -> list[Orbit]:
        """Rough orbits up to the last stable one. Each takes its frequency from those before it."""
        orbits: list[Orbit] = []
        spacing = max(_SPACING, 1.2 / min(self.device.cells[:2]))
        for s in np.linspace(0, limit, math.ceil(limit / spacing) + 1)[1:]:
            omega = frequency_of(orbits, 1 + (len(orbits) > 7)) if len(orbits) > 3 else self.rigid_frequency()
            found = self.orbit(site_near(self.device, s), omega, fine=False)
            if not (found and _continues(orbits, found)):
                break
            orbits += [found] * all(found.site != orbit.site for orbit in orbits)
            done(len(orbits))
        return orbits


def _continues(orbits: list[Orbit], new: Orbit) -> bool:
    """Near the rim the vortex gives way: the stiffness dE/d(s²) collapses, and no orbit beyond that is steady."""
    inner = (one for one in orbits if abs(one.site) < abs(new.site) - _SPACING / 2)
    if any(new.gyration.energy <= one.gyration.energy for one in inner):  # in a thin dot, where only the pin holds it
        return False
    if len(orbits) < 6 or abs(new.site) < 0.55 or new.site == orbits[-1].site:
        return True
    energy, square = np.array([(one.gyration.energy, abs(one.site) ** 2) for one in (*orbits, new)]).T
    before = np.polyfit(square[-5:-1], energy[-5:-1], 1)[0]
    return bool(energy[-1] - energy[-2] > 0.97 * before * (square[-1] - square[-2]))


def frequency_of(orbits: list[Orbit], degree: int) -> Polynomial:
    """ω = −dE/dL, as a polynomial in the square of the site's s."""
    sites = np.array([orbit.site for orbit in orbits])
    square, totals = np.abs(sites) ** 2, np.array([(one.gyration.energy, one.gyration.momentum) for one in orbits])
    basis = np.hstack([np.vander(square, degree + 2, increasing=True), rim_ripple(sites)])
    energy, momentum = map(Polynomial, np.linalg.lstsq(basis, totals)[0][: degree + 2].T)
    return Polynomial.fit(square, -energy.deriv()(square) / momentum.deriv()(square), degree)
