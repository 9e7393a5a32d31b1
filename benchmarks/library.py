"""Each piece of numerical code of our own against the library's, on the work that it was written for.

A figure is the library's time over ours. A piece that does not reach 3 is to be replaced.
"""

import contextlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar
from unittest import mock

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

import ddtea_jax as dd
from ddtea_jax.dynamics import noise as kicks
from ddtea_jax.dynamics.charts import Polar
from ddtea_jax.support.constants import TIME_UNIT
from ddtea_jax.thiele.model import equation_of

from .dynamics import FEW_TIMES, MODEL, sines
from .harness import best_time


class RK4(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


def replaced(work: Callable[[], Any], replacements: dict[str, Any]) -> float:
    ours = best_time(work, 5)
    with contextlib.ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"ddtea_jax.{name}", value))
        jax.clear_caches()
        theirs = best_time(work, 5)
    jax.clear_caches()
    return theirs / ours


def stock(
    drive: dd.Waveform, times: np.ndarray, solver: Any, step: float | None, control: Any, **options: Any
) -> jax.Array:
    """The polar equation in diffrax as it comes."""
    motion = Polar(
        equation_of(MODEL), dd.Drive(drive), (jnp.array(0.2), jnp.zeros(())), phi0=jnp.zeros(()), t0=jnp.zeros(())
    )
    term = diffrax.ODETerm(lambda t, y, _: motion.derivative(motion.forcing(t), y))
    t, dt = times / TIME_UNIT, step and step / TIME_UNIT
    options = {"max_steps": None, "adjoint": diffrax.ForwardMode()} | options
    options |= {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": control}
    options["event"] = diffrax.Event(lambda t, y, args, **_: motion.squared_distance(y) > 1)
    solution = diffrax.diffeqsolve(term, solver, t[0], t[-1], dt, motion.start().y, **options)
    return solution.ys


def scanned(going: Callable[..., Any], body: Callable[..., Any], start: Any, *, max_steps: int, **_: Any) -> Any:
    """The loop that plain JAX can differentiate backwards: a scan over its bound, which skips the spare passes."""

    def one_pass(carry: Any, _: None) -> tuple[Any, None]:
        return jax.lax.cond(going(carry), body, lambda carry: carry, carry), None

    return jax.lax.scan(jax.checkpoint(one_pass), start, length=max_steps)[0]


def library() -> dict[str, Any]:
    batch, rng = sines(10_000), np.random.default_rng(0)
    currents = rng.uniform(-9e10, -6e10, 200_000)
    rows = np.arange(20_000) * 1e-9
    steps, constant = dd.Steps(rows, currents[: len(rows)]), diffrax.ConstantStepSize()
    clipped = diffrax.ClipStepSizeController(diffrax.PIDController(1e-8, 1e-8), jump_ts=rows / TIME_UNIT)

    def ensemble() -> Any:
        return dd.predict(MODEL, batch, FEW_TIMES, s0=0.2, step=5e-9)

    def noise() -> Any:
        return dd.predict(MODEL, -7.5e10, FEW_TIMES, s0=np.full(10_000, 0.6), temperature=30.0, step=2e-9)

    def normal_pair(key: jax.Array, count: jax.Array) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(key[:2]), count), (2,), jnp.float32)

    def against(ours: Callable[[], Any], theirs: Callable[..., Any], *arguments: Any) -> float:
        compiled = jax.jit(theirs)
        return best_time(lambda: compiled(*arguments), 2) / best_time(ours)

    def stock_loss(offset: jax.Array) -> jax.Array:
        """With a checkpoint at every step, which is diffrax's fastest way backwards."""
        options = {"max_steps": 256, "adjoint": diffrax.RecursiveCheckpointAdjoint(256)}
        paths = jax.vmap(lambda *sine: stock(dd.Sine(*sine), FEW_TIMES, RK4(), 5e-9, constant, **options))
        return paths(offset, batch.amplitude[:1000], batch.frequency[:1000])[0].mean()

    @jax.jit
    @jax.grad
    def our_gradient(offset: jax.Array) -> jax.Array:
        drive = dd.Sine(offset, batch.amplitude[:1000], batch.frequency[:1000])
        return dd.predict(MODEL, drive, FEW_TIMES, s0=0.2, step=5e-9).s.mean()

    def adaptive_batch() -> Any:
        return dd.predict(MODEL, sines(64), np.linspace(0, 1e-6, 5000), s0=0.2)

    def backwards(adjoint: str) -> Callable[[], Any]:
        """With a bound of 2¹⁶ steps. A scan over the default 2²⁴ would not fit into memory."""

        def loss(offset: jax.Array) -> jax.Array:
            drive = dd.Sine(offset, 1e10, 5e6)
            return dd.predict(MODEL, drive, FEW_TIMES, s0=0.2, adjoint=adjoint, max_steps=2**16).s.mean()

        gradient = jax.jit(jax.grad(loss))
        return lambda: gradient(-7.5e10)

    def deviates(pair: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(jax.vmap(lambda key: pair(key, jnp.uint32(7))))

    keys, our_deviates = jax.random.bits(jax.random.key(0), (10**6, 3), jnp.uint32), deviates(kicks.normal_pair)
    without_unvmap = SimpleNamespace(unvmap_any=lambda going: going)
    with_a_scan = SimpleNamespace(unvmap_any=eqxi.unvmap_any, while_loop=scanned)
    stream = np.arange(len(currents) + 1) * 2e-9
    return {
        "fixed steps, against diffrax": against(
            ensemble,
            jax.vmap(lambda *sine: stock(dd.Sine(*sine), FEW_TIMES, RK4(), 5e-9, constant)),
            batch.offset,
            batch.amplitude,
            batch.frequency,
        ),
        "their gradient": against(lambda: our_gradient(batch.offset[:1000]), jax.grad(stock_loss), batch.offset[:1000]),
        "a stream, against diffrax": against(
            lambda: dd.predict_sampled(MODEL, currents, 2e-9, s0=0.2),
            lambda drive: stock(drive, stream, RK4(), 2e-9, constant),
            dd.Steps(stream[:-1], currents),
        ),
        "20,000 breaks, against ClipStepSizeController": against(
            lambda: dd.predict(MODEL, steps, rows, s0=0.2),
            lambda drive: stock(drive, rows, diffrax.Tsit5(), None, clipped),
            steps,
        ),
        "Equinox's test of a batch's loop, against vmap's": replaced(
            adaptive_batch, {"dynamics.loops.eqxi": without_unvmap}
        ),
        "its checkpointed loop, against a scan": replaced(
            backwards("checkpoint"), {"dynamics.loops.eqxi": with_a_scan}
        ),
        "its bounded loop, against a scan": replaced(backwards("direct"), {"dynamics.loops.eqxi": with_a_scan}),
        "wide vectors, in an ensemble": replaced(ensemble, {"support.compilation._exists": lambda _: False}),
        "the sine, in an ensemble": replaced(
            ensemble, {"drives.waveforms.sine_of_cycles": lambda cycles: jnp.sin(2 * np.pi * cycles)}
        ),
        "the normal deviates": against(lambda: our_deviates(keys), deviates(normal_pair), keys),
        "the normal deviates, in an ensemble": replaced(noise, {"dynamics.noise.normal_pair": normal_pair}),
    }
