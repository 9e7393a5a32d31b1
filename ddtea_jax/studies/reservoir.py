"""Reservoir computing with one time-multiplexed oscillator and a linear read-out."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from ..dynamics.sampled import predict_sampled
from ..support.bounds import at_least, largest
from ..support.errors import DDTEAError, require, require_duration, require_kind, require_number
from ..thiele.changes import turn_averaged
from ..thiele.model import Model, SignOptions
from .optimize import descend

_RIDGE = 1e-6


@dataclasses.dataclass(frozen=True)
class Reservoir:
    """The tuned operating point, J = offset + amplitude · mask · input in A/m², and shares of correct test labels."""

    offset: float
    amplitude: float
    accuracy: float
    untuned_accuracy: float
    baseline_accuracy: float  # the same read-out on the masked inputs, without the oscillator
    losses: np.ndarray  # the training error before each step of the tuning
    outputs: np.ndarray  # the read-out on the test inputs, which are the second half


def sine_square_task(periods: int, *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Random periods of a sine (label −1) and a square wave (+1), with eight inputs each.

    The sine's peaks equal the square's values, so no read-out without memory can label every input.
    """
    labels = np.random.default_rng(seed).choice([-1.0, 1.0], periods)
    sine = np.sin(np.pi * np.arange(8) / 4)
    square = np.repeat([1.0, -1.0], 4)
    return np.where(labels[:, None] > 0, square, sine).ravel(), np.repeat(labels, 8)


def _read_out(states: Float[Array, "inputs nodes"], labels: Array, train: int) -> Array:
    """Ridge regression on the first `train` inputs, applied to all."""
    features = jnp.column_stack([states - states[:train].mean(axis=0, keepdims=True), jnp.ones(len(states))])
    known = features[:train]
    return features @ jnp.linalg.solve(
        known.T @ known / train + _RIDGE * jnp.eye(known.shape[1]), known.T @ labels[:train] / train
    )


def train_reservoir(
    model: Model,
    inputs: ArrayLike,
    labels: ArrayLike,
    *,
    offset: float,
    amplitude: float,
    nodes: int = 24,
    hold: float = 4e-9,
    noise: float = 1e-3,
    iterations: int = 150,
    seed: int = 0,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> Reservoir:
    """Classify a stream of inputs, with labels ±1, and tune the current's offset and amplitude by gradient.

    Each input drives the oscillator through a random ±1 mask of `nodes` values, each held for `hold` seconds, and s
    is read after each with Gaussian `noise`. The read-out and the tuning see only the first half of the stream.
    For speed the tuning averages a tilted polariser's force over a turn; the scores are those of the whole model.
    """
    require_kind("model", model, Model)
    require_number("offset", offset, "A/m²")
    require_number("amplitude", amplitude, "A/m²")
    options: SignOptions = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
    require("inputs", inputs, "a list of at least 16 numbers", lambda x: x.ndim == 1 and x.size >= 16)
    require("labels", labels, "+1 or -1, one for each input", lambda y: (abs(y) == 1) & (y.shape == np.shape(inputs)))
    require_duration("hold", hold)
    rng = np.random.default_rng(seed)
    train = np.size(inputs) // 2
    masked = np.outer(np.asarray(inputs, float), rng.permutation(np.resize([1.0, -1.0], nodes)))
    jitter = noise * rng.standard_normal(masked.shape)
    targets = np.asarray(labels, float)

    def respond(model: Model, factors: Array, count: int) -> tuple[Array, Array, Array]:
        currents = offset * factors[0] + amplitude * factors[1] * masked[:count].ravel()
        path = predict_sampled(model, currents, hold, s0=0.3, **options)
        return (
            _read_out(path.s.reshape(count, nodes) + jitter[:count], jnp.asarray(targets), train),
            path.s,
            path.status,
        )

    def loss(logarithms: Array) -> Array:
        outputs, s, _ = respond(turn_averaged(model), jnp.exp(logarithms), train)
        excess = at_least(s / model.s_max - 0.9, 0) ** 2  # its sum has a slope even once the core is held at the edge
        return jnp.mean((outputs - targets[:train]) ** 2) + 10 * largest(excess) + 0.1 * excess.sum()

    def accuracy(outputs: Array) -> float:
        return float(np.mean(np.sign(outputs[train:]) == targets[train:]))

    with jax.enable_x64(True):  # the normal equations square the states' condition number
        untuned, _, status = respond(model, jnp.ones(2), len(masked))
        if status:
            raise DDTEAError(
                "The core leaves the valid range at the first operating point. Lower the offset or the amplitude."
            )
        # The offset has a narrow window between the two critical currents, so it moves in smaller steps.
        pace = jnp.array([0.1, 1.0])
        best, losses = descend(
            lambda x: loss(pace * x),
            jnp.zeros(2),
            optax.adam(optax.cosine_decay_schedule(0.15, max(iterations, 1))),
            iterations,
        )
        factors = jnp.exp(pace * best)
        outputs = respond(model, factors, len(masked))[0]
        baseline = _read_out(jnp.asarray(masked + jitter), jnp.asarray(targets), train)
        scores = accuracy(outputs), accuracy(untuned), accuracy(baseline)
        return Reservoir(
            offset * float(factors[0]),
            amplitude * float(factors[1]),
            *scores,
            np.asarray(losses),
            np.asarray(outputs[train:]),
        )
