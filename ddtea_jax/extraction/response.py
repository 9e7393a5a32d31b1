"""How a small push deforms the vortex at a fixed position of its core, by linear response.

A push is a field h, and tilts m by the δm that balances the energy's Hessian. Motion along the manifold is the Thiele
equation's own business. So δm is first kept free of it, ∫ δm · (m × ∂m/∂X) dV = 0, which lets the gyrotropic force
take up the push's net force. Then the shift δX that holds the core in its place is added: δm + δX · ∂m/∂X.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import oersted_field, polarizer_tilt, spin_torque_field, torque_efficiency
from ..manifold.manifold import Manifold, on_the_grid, patch_weights
from ..micromagnetics.energy import Energy, Flat, cross, field_unit, normalized, weighted
from ..micromagnetics.gyration import Frame
from ..micromagnetics.hessian import conjugate_gradients, core_window, hessian, preconditioner, tangential
from ..support.constants import GAMMA
from ..support.errors import warn
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT, turned
from ..thiele.patterns import SUSCEPTIBILITIES, field_patterns, sample_moments
from .integrals import Texture, Vortex, integrate


class State(NamedTuple):
    """A magnetisation with its core's position, and its tangents along X and Y. Lengths are in radii."""

    position: Float[Array, "2"]
    m: Flat
    tangents: Float[Array, "2 3 nz cells"]


def states_on(manifold: Manifold, energy: Energy, positions: np.ndarray) -> list[State]:
    """At positions that lie close together. They share one patch of snapshots, so their differences are smooth."""
    jets = np.asarray(energy.flatten(on_the_grid(manifold, *patch_weights(manifold, jnp.asarray(positions, float)))))
    return [State(position, jet[0], jet[1:]) for position, jet in zip(positions, jets, strict=True)]


Near = Callable[[np.ndarray], list[State]]  # the states after some small moves of the core


class Deformation(NamedTuple):
    free: Flat  # δm before the shift
    shift: Float[Array, "2"]
    whole: Flat


@jax.jit
def deform(turning: Frame, state: State, omega: Array, push: Flat) -> Deformation:
    """Under a `push` in μ0 Ms that is at rest in the frame that turns at `omega`, in units of γ μ0 Ms."""
    energy, m = turning.energy, state.m
    gyrotropic: list[Flat] = []

    def free_part(x: Flat) -> Flat:
        x = tangential(m, x)
        return x - sum(direction * jnp.sum(direction * x) for direction in gyrotropic)

    def projected(operator: Callable[[Flat], Flat]) -> Callable[[Flat], Flat]:
        return lambda x: x + free_part(operator(free_part(x)) - x)

    for tangent in state.tangents:
        direction = free_part(weighted(jnp.stack(cross(m, tangent)), energy.weight))
        gyrotropic.append(direction / jnp.linalg.norm(direction))
    operator = projected(hessian(lambda m: turning.field(m, omega), m)[1])
    guess = projected(preconditioner(energy, turning.aspect))
    tilt, positive, _ = conjugate_gradients(operator, guess, free_part(weighted(push, energy.weight)), 1e-3)
    tilt = jnp.where(positive, tilt, jnp.nan)

    window = core_window(energy, state.position, turning.window)
    (u, v), (a, c), (b, d) = (jnp.sum(window * x[:2], axis=(1, 2)) for x in (tilt, *state.tangents))
    shift = jnp.stack([b * v - d * u, c * u - a * v]) / (a * d - b * c)
    return Deformation(tilt, shift, tilt + shift[0] * state.tangents[0] + shift[1] * state.tangents[1])


@jax.jit
def tidied(state: State) -> State:
    """With |m| = 1, and tangents that are tangent, which an interpolated state has only nearly."""
    m = normalized(state.m)
    return State(state.position.astype(m.dtype), m, jnp.stack([tangential(m, t) for t in state.tangents]))


def polar_texture(m: Flat, tangents: Any, outward: Array) -> Texture:
    return Texture(*(part.reshape(3, -1) for part in (m, *turned(tuple(tangents), outward[0], -outward[1]))))


@jax.jit
def pushes_on(energy: Energy, vortex: Vortex, state: State) -> Float[Array, "3 3 nz cells"]:
    """The Oersted field and the damping-like torque along z, per `CURRENT_UNIT`, and the damping per unit of ω."""
    device, (x, y), m = vortex.device, state.position, state.m
    oersted = jnp.stack([*oersted_field(*energy.positions), 0 * m[2]]) * (device.radius * CURRENT_UNIT)
    pz = polarizer_tilt(device)[1]
    torque = jnp.stack([m[1], -m[0], 0 * m[2]]) * torque_efficiency(device, pz * m[2])[None]
    damping = (y * state.tangents[0] - x * state.tangents[1]) * (device.damping / GAMMA / TIME_UNIT)
    return jnp.stack([oersted, torque * (pz * spin_torque_field(device) * CURRENT_UNIT), damping]).astype(m.dtype)


class Response(NamedTuple):
    """For each of `pushes_on`. The slopes are along X and Y."""

    found: Deformation
    slopes: Float[Array, "2 pushes 3 nz cells"]  # of the whole δm
    stored: Float[Array, "pushes pushes"]  # ½ Ms ∫ h·δm dV / R²
    stored_slopes: Float[Array, "2 pushes pushes"]
    chi: Float[Array, "fields fields"]  # between the `field_patterns`, per tesla


def respond(turning: Frame, vortex: Vortex, state: State, omega: float, near: Near) -> Response:
    """The current's pushes turn with the core, at `omega`. An applied field stands still.

    The slopes are central differences over the states `near` this one.
    """
    energy, unit = turning.energy, np.float32(field_unit(vortex.device))
    step = np.float32(np.sqrt(turning.cell_area) / 8)

    def solved(state: State, omega: float, pushes: Any) -> list[Deformation]:
        return [deform(turning, state, np.float32(omega), push / unit) for push in pushes]

    around = []
    for neighbour in map(tidied, near(step * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], np.float32))):
        pushes = list(pushes_on(energy, vortex, neighbour))
        around.append((pushes, solved(neighbour, omega, pushes)))
    (x, y), core = np.asarray(energy.positions), complex(*np.asarray(state.position))
    patterns = field_patterns(x + 1j * y, core / abs(core))
    fields = np.stack([patterns.real, patterns.imag, 0 * patterns.real], axis=1, dtype=np.float32)
    return _differences(vortex, around, fields, [one.free for one in solved(state, 0.0, fields)], step)


@jax.jit
def _differences(vortex: Vortex, around: Any, fields: Array, tilts: list[Flat], step: Array) -> Response:
    pushes = jnp.array([own for own, _ in around])
    found = Deformation(*(jnp.array([[one[i] for one in solved] for _, solved in around]) for i in range(3)))
    stored = jnp.sum(pushes[:, :, None] * found.free[:, None], axis=(3, 4, 5)) * (vortex.moment / vortex.cells / 2)
    slopes, stored_slopes = ((values[:2] - values[2:]) / (2 * step) for values in (found.whole, stored))
    chi = jnp.sum(fields[:, None] * jnp.stack(tilts)[None], axis=(2, 3, 4)) / vortex.cells
    return Response(jax.tree.map(lambda x: x.mean(axis=0), found), slopes, stored.mean(axis=0), stored_slopes, chi)


@jax.jit
def _polar_terms(energy: Energy, vortex: Vortex, state: State, response: Response) -> dict[str, Array]:
    """All that a disc's model takes from the response at one position: in SI units, per unit of each push."""
    found, slopes, stored, stored_slopes, chi = response
    s = jnp.linalg.norm(state.position)
    outward = state.position / s

    def forces(m: Flat, tangents: Array) -> tuple[dict[str, Array], Array]:
        """The integrals, and each push's part of the radial equation's right-hand side."""
        texture = polar_texture(m, tangents, outward)
        pushes = pushes_on(energy, vortex, State(state.position, m, tangents)).reshape(3, 3, -1)
        radial = -vortex.moment * jax.vmap(lambda push: vortex.mean(push * texture.dm_dr))(pushes)
        return integrate(vortex, texture, energy.positions.reshape(2, -1), outward), radial

    changes, radial = jax.vmap(lambda *change: jax.jvp(forces, state[1:], change)[1], (0, 1))(found.whole, slopes)
    twist = radial + outward[0] * stored_slopes[0] + outward[1] * stored_slopes[1]

    return {
        "s": s,
        "chi_rr": chi[0, 0],
        "chi_phiphi": chi[1, 1],
        **{name: chi[entry] for name, entry in SUSCEPTIBILITIES.items()},
        "s_shift": jnp.sum(found.shift[0] * outward) * vortex.chirality,
        **{f"slope_{name}": change[0] * vortex.chirality for name, change in changes.items()},
        **{f"s_twist_{n}": sum(twist[pair] for pair in pairs) for n, pairs in _TWISTS.items()},
        **{f"stored_{n}": sum(stored[pair] for pair in pairs) for n, pairs in _TWISTS.items()},
    }


_TWISTS = {0: [(2, 2)], 1: [(1, 2), (2, 1)], 2: [(1, 1)]}  # the pairs of pushes that make each power of J


def sample_response(
    turning: Frame,
    vortex: Vortex,
    states: list[State],
    omega: np.ndarray,
    near: Callable[[int, np.ndarray], list[State]],
) -> dict[str, np.ndarray]:
    """The response, and the moments of m, at each state where the vortex is stable."""
    rows = [
        jax.device_get(
            _polar_terms(
                turning.energy, vortex, state, respond(turning, vortex, state, rate, functools.partial(near, index))
            )
        )
        for index, (state, rate) in enumerate(zip(map(tidied, states), omega, strict=True))
    ]
    inside = np.asarray(turning.energy.flatten(turning.energy.mask)) > 0
    x, y = np.asarray(turning.energy.positions)[:, inside]
    for row, state in zip(rows, states, strict=True):
        row |= sample_moments(np.asarray(state.m)[:, inside], x + 1j * y, complex(*state.position), vortex.chirality)
    samples = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    stable = np.isfinite(sum(samples.values())) & (samples["chi_rr"] > 0) & (samples["chi_phiphi"] > 0)
    if stable.sum() < len(states) / 2:
        warn("The vortex's linear response could not be found, so the model lacks all deformation by the drive.")
        stable[:] = False
    return {name: values[stable] for name, values in samples.items()}
