"""The functions in which the time goes, each with a typical problem. `ddtea doctor` runs them.

Each is set up and called on JAX's default device. Those of `derive` need x64.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ..circuits.network import Circuit, Network
from ..circuits.prediction import predict_network
from ..devices.device import Device
from ..drives.drive import Drive
from ..drives.waveforms import Constant, Ramp, Sine
from ..dynamics.predict import predict
from ..dynamics.sampled import predict_sampled
from ..extraction.derive import derive
from ..extraction.fits.polar_samples import PolarSampler
from ..extraction.projection.integrals import ManifoldPoint, projected
from ..extraction.sources.snapshots import thiele_integrals
from ..io.native.modelfile import load_model
from ..manifold.manifold import Manifold
from ..micromagnetics.backend import SAMPLE_INTERVAL
from ..micromagnetics.constrained import LinearProblem, State, linear_response, linearized
from ..micromagnetics.functional import energy_and_momentum
from ..micromagnetics.jax_backend import JaxBackend, StepState, run_samples
from ..micromagnetics.minima import ConstrainedSolver, FirstGuess
from ..support.arrays import Floats
from ..support.many import as_a_batch, batch_size
from ..textures.tracking import track_core
from ..textures.vortex import Vortex, two_vortex_ansatz
from ..textures.wall import Wall
from ..thiele.model import Model
from .simulation import simulate

Work = Callable[[], Floats]
Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Result = TypeVar("Result")

_MEMBERS = 10_000
_TIMES = np.linspace(0, 1e-6, 51)
_DISC = Device.permalloy_disc()
_SIGNS = {"polarity": 1, "chirality": -1}
_STRIP = Device(
    shape="rectangle",
    size=(160e-9, 28e-9),
    thickness=1.5e-9,
    cells=(40, 7, 1),
    saturation_magnetization=8e5,
    exchange_stiffness=1.4e-11,
    anisotropy=5.5e5,
    damping=0.06,
    ranges=(("Bz", (-0.02, 0.02)),),
)


def _sines(count: int) -> Sine:
    return Sine(np.linspace(-7.8e10, -6.8e10, count), 5e9, 5e6)


def _ensemble() -> Work:
    model = load_model("paper")
    return lambda: predict(model, _sines(_MEMBERS), _TIMES, s0=0.2, step=5e-9).s


def _noise() -> Work:
    model = load_model("paper")
    return lambda: predict(model, _sines(_MEMBERS), _TIMES, s0=0.2, step=2e-9, temperature=30).s


def _adaptive_steps() -> Work:
    model = load_model("paper")
    return lambda: predict(model, _sines(1000), _TIMES, s0=0.2).s


def _gradient() -> Work:
    model = load_model("paper")

    def radii(drive: Sine) -> jax.Array:
        return predict(model, drive, _TIMES, s0=0.2, step=5e-9).s.sum()

    gradient = jax.jit(jax.grad(radii))
    return lambda: gradient(_sines(1000)).offset


@functools.cache
def _wall() -> Model:
    return derive(_STRIP, texture=Wall(), progress=False)


def _noisy_walls() -> Work:
    model, drive = _wall(), Drive(bz=Constant(np.linspace(-2e-3, 2e-3, _MEMBERS)))
    return lambda: predict(model, drive, _TIMES[:5] / 200, step=5e-12, temperature=30, start="rest").x


def _whole_derivation() -> Work:
    def path() -> Floats:
        wall = derive(_STRIP, texture=Wall(), progress=False)
        return predict(wall, Drive(bz=Ramp(0, 1e-3, 1e-9)), _TIMES / 500).x

    return path


def _stream() -> Work:
    model, currents = load_model("paper"), np.random.default_rng(0).uniform(-9e10, -6e10, 100_000)
    return lambda: predict_sampled(model, currents, 2e-9, s0=0.2).s


def _network() -> Work:
    model = load_model("paper").with_junction(resistance=50, tmr=1)
    positions = 350e-9 * np.indices((8, 8)).reshape(2, -1).T
    network = Network(model, positions, circuit=Circuit("series"))
    return lambda: predict_network(network, -7e10, _TIMES / 50, s0=0.3).s


def _steady_states() -> Work:
    model = load_model("feb_junction")
    return lambda: model.steady_state(np.linspace(-5e10, -7e10, 1000)).frequency


def _vortex() -> np.ndarray:
    return np.asarray(two_vortex_ansatz(_DISC, _DISC.grid, 0.3, 1, -1))


def _solver() -> Work:
    backend = JaxBackend(_DISC, _DISC.grid, Drive(), {"m": _vortex()})
    start = StepState(backend.m, backend.history)
    currents = {"J": np.zeros((10, backend.steps, 3), np.float32)}
    dt = SAMPLE_INTERVAL / backend.steps / backend.llg.time_unit
    return lambda: run_samples(backend.on_the_device, start, currents, None, dt, 0.0)[0].m


def _tracker() -> Work:
    frames = np.stack([_vortex()] * 100)
    track = jax.jit(jax.vmap(track_core, (0, None)))
    return lambda: track(frames, _DISC.grid).x


def _manifold() -> Work:
    run = simulate(Device.permalloy_disc(radius=48e-9, cells=(24, 24, 1)), -2e11, duration=3e-9, progress=False)
    manifold, position = Manifold.from_run(run), np.array([run.s[100], 0])
    integrals = jax.jit(thiele_integrals)
    return lambda: integrals(manifold, position)["G"]


def _in_a_batch(
    function: Callable[[Shared, Problem], Result], shared: Shared, problem: Problem
) -> Callable[[], Result]:
    """As `derive` calls it on a GPU."""
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * batch_size(problem)), problem)
    return functools.partial(as_a_batch(function), shared, batch)


def _displaced_vortex() -> tuple[ConstrainedSolver, State]:
    solver, q = ConstrainedSolver(_DISC, Vortex(), _SIGNS), np.array([0.3, 0.0])
    return solver, State.of(np.asarray(solver.guess(q), np.float32), q)


def _linearization() -> Work:
    solver, state = _displaced_vortex()
    work = _in_a_batch(linearized, solver.functional, state)
    return lambda: work().curvature.field


def _linear_solve() -> Work:
    solver, guess = _displaced_vortex()
    minimum = solver.minimum(np.asarray(guess.q, float), guess.m)
    assert minimum is not None
    about = jax.device_get(linearized(solver.functional, guess._replace(m=minimum.m)))
    along_x = jax.tree.map(lambda moves: moves[0], about.moves)
    work = _in_a_batch(linear_response, solver.functional, LinearProblem(about.curvature, along_x, 1e-4))
    return lambda: work().x


def _energies() -> Work:
    solver, state = _displaced_vortex()
    work = _in_a_batch(energy_and_momentum, solver.exact, state.m)
    return lambda: work()[0]


def _integrals() -> Work:
    solver, guess = _displaced_vortex()
    (state,) = solver.with_tangents([FirstGuess(np.asarray(guess.q, float), guess.m)])
    assert state is not None and state.tangents is not None
    projector = PolarSampler(_DISC, solver.layout, Vortex(), _SIGNS).projector
    work = _in_a_batch(projected, projector, ManifoldPoint(state.q, state.m, state.tangents))
    return lambda: work().products


class HotFunction(NamedTuple):
    """`set_up` gives the call. Two devices' results may differ by the `limit`, as a share of the largest value."""

    set_up: Callable[[], Work]
    limit: float
    is_traceable: bool = True
    x64: bool = True


_FLOAT64, _FLOAT32, _ACCUMULATED = 1e-6, 1e-4, 1e-2

HOT_FUNCTIONS = {
    "ensemble": HotFunction(_ensemble, _FLOAT64),
    "noise": HotFunction(_noise, _FLOAT64),
    "noise in float32": HotFunction(_noise, _ACCUMULATED, x64=False),
    "adaptive steps": HotFunction(_adaptive_steps, _FLOAT64),
    "gradient": HotFunction(_gradient, _FLOAT64),
    "noisy walls": HotFunction(_noisy_walls, _FLOAT64),
    "stream": HotFunction(_stream, _FLOAT64),
    "network": HotFunction(_network, _FLOAT64),
    "steady states": HotFunction(_steady_states, _FLOAT64),
    "solver": HotFunction(_solver, _FLOAT32),
    "tracker": HotFunction(_tracker, _FLOAT32),
    "extract: manifold": HotFunction(_manifold, _FLOAT32),
    "derive: linearisation": HotFunction(_linearization, _FLOAT32),
    "derive: linear solve": HotFunction(_linear_solve, _ACCUMULATED),
    "derive: energies": HotFunction(_energies, _FLOAT64),
    "derive: integrals": HotFunction(_integrals, _ACCUMULATED),
    "derive: all of it": HotFunction(_whole_derivation, _ACCUMULATED, is_traceable=False),
}
