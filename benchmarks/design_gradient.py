"""The gradient of one design task, through a derived model and through NeuralMag's micromagnetics. Both use float32.

A vortex rests in a small disc, and a burst of Bx = B sin 2πft drives it below its resonance. The objective is the
core's final distance from the centre, in radii. The controls are B and f over their nominal values.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants

import ddtea_jax as dd

from . import neuralmag_dot
from .fairness import best_times, loosest_tolerance, require_accuracy
from .harness import timed
from .vortex_states import DISC, relaxed_vortex

DEVICE = DISC.replace(radius=48e-9, cells=(24, 24, 1))
AMPLITUDE = 3e-3  # T
FREQUENCY = 700e6  # Hz
DURATION = 2e-9  # s
NOMINAL = np.ones(2, np.float32)
DIFFERENCE_STEP = 0.01
LIMIT = 5e-3  # of a gradient's relative distance from its own central differences

Objective = Callable[[jax.Array], jax.Array]


def burst(controls: jax.Array) -> dd.Drive:
    return dd.Drive(bx=dd.Sine(0.0, AMPLITUDE * controls[0], FREQUENCY * controls[1]))


def burst_in_neuralmag(t: jax.Array, controls: jax.Array) -> jax.Array:
    """In A/m."""
    bx = AMPLITUDE * controls[0] * jnp.sin(2 * jnp.pi * FREQUENCY * controls[1] * t)
    return bx / constants.mu_0 * jnp.array([1.0, 0.0, 0.0])


def by_model(model: dd.Model) -> Objective:
    times = np.array([0, DURATION])
    return jax.jit(lambda controls: dd.predict(model, burst(controls), times, start="rest").s[-1])


def by_neuralmag(dot: neuralmag_dot.NeuralMagDot, tolerance: float) -> Objective:
    final_core = dot.final_core(DURATION, tolerance)
    return lambda controls: jnp.linalg.norm(final_core(controls))


def by_our_solver(start: np.ndarray) -> Objective:
    """It has no gradient. Its differences tell the error of the model from that between cells and nodes."""

    def objective(controls: jax.Array) -> jax.Array:
        track = dd.simulate(DEVICE, burst(controls), duration=DURATION, initial=start, progress=False).track
        return jnp.hypot(track.x[-1] / DEVICE.radius, track.y[-1] / DEVICE.radius)

    return objective


def gradient_of(objective: Objective) -> Callable[[], jax.Array]:
    return functools.partial(jax.jit(jax.grad(objective)), NOMINAL)


def central_differences(objective: Objective) -> jax.Array:
    steps = DIFFERENCE_STEP * jnp.eye(len(NOMINAL))
    changes = [objective(NOMINAL + step) - objective(NOMINAL - step) for step in steps]
    return jnp.stack(changes) / (2 * DIFFERENCE_STEP)


def relative_distance(gradient: jax.Array, reference: jax.Array) -> float:
    return float(jnp.linalg.norm(gradient - reference) / jnp.linalg.norm(reference))


def design_gradient() -> dict[str, float]:
    """NeuralMag's gradient is its checkpointed adjoint, at the loosest tolerance that meets the limit."""
    first_derive, model = timed(lambda: dd.derive(DEVICE, progress=False))
    ours = gradient_of(by_model(model))
    our_first, our_gradient = timed(ours)
    our_error = relative_distance(our_gradient, central_differences(by_model(model)))
    require_accuracy("ours", our_error, LIMIT)

    start = relaxed_vortex(DEVICE, 0.0)
    dot = neuralmag_dot.NeuralMagDot(DEVICE, start, burst_in_neuralmag, NOMINAL)
    dot.relax()
    peer_differences = central_differences(by_neuralmag(dot, neuralmag_dot.TIGHT_TOLERANCE))
    peer_at = functools.cache(lambda tolerance: gradient_of(by_neuralmag(dot, tolerance)))
    first_call_at = functools.cache(lambda tolerance: timed(peer_at(tolerance)))

    def peer_error_at(tolerance: float) -> float:
        _, gradient = first_call_at(tolerance)
        return relative_distance(gradient, peer_differences)

    tolerance = loosest_tolerance("NeuralMag", peer_error_at, neuralmag_dot.TOLERANCES, LIMIT)
    peer_first, peer_gradient = first_call_at(tolerance)
    solver_differences = central_differences(by_our_solver(start))

    work = {"ours": ours, "derive": lambda: dd.derive(DEVICE, progress=False), "NeuralMag": peer_at(tolerance)}
    seconds = best_times(work, turns=3)
    with_derive = seconds["derive"] + seconds["ours"]
    return {
        "ours, s for a gradient": seconds["ours"],
        "ours, s with derive": with_derive,
        "ours, s for the first, with derive and compilation": first_derive + our_first,
        "NeuralMag, s for a gradient": seconds["NeuralMag"],
        "NeuralMag, s for the first, with compilation": peer_first,
        "NeuralMag, tolerance": tolerance,
        "NeuralMag, its time over ours": seconds["NeuralMag"] / seconds["ours"],
        "NeuralMag, its time over ours with derive": seconds["NeuralMag"] / with_derive,
        "ours, ds / d ln B": float(our_gradient[0]),
        "ours, ds / d ln f": float(our_gradient[1]),
        "NeuralMag, ds / d ln B": float(peer_gradient[0]),
        "NeuralMag, ds / d ln f": float(peer_gradient[1]),
        "ours against its central differences, %": 100 * our_error,
        "NeuralMag against its central differences, %": 100 * peer_error_at(tolerance),
        "ours against NeuralMag, %": 100 * relative_distance(our_gradient, peer_gradient),
        "ours against our solver's central differences, %": 100 * relative_distance(our_gradient, solver_differences),
        "NeuralMag against the same, %": 100 * relative_distance(peer_gradient, solver_differences),
    }
