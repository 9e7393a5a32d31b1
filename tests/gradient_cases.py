"""The results whose gradients are tested: each kind of model, and each function of `PARAMETERS`."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import DATA, ROOT, SMALL

TIGHT, USUAL = 1e-11, 1e-8  # the tolerances, at which a gradient must be within 0.1 % and within 1 %
PARAMETERS = np.zeros(4)  # relative changes of the drive's strength, of its pace, of the start and of the damping


class Kind(NamedTuple):
    """`drive` takes the factors on its strength and its pace. `steady` is a constant drive, from its strength."""

    source: object
    drive: object
    start: tuple
    duration: float
    steady: object
    options: dict = {}  # noqa: RUF012


def current(value):
    return lambda strength: value * strength


KINDS = {
    "disc": Kind(
        "paper",
        lambda a, b: dd.Drive(-7e10 * a, bx=dd.Sine(0, 1e-4, 470e6 * b)),
        (30e-9, 5e-9),
        60e-9,
        current(-7.5e10),
    ),
    "axial disc": Kind(
        "paper",
        lambda a, b: dd.Ramp(-6e10, -8e10 * a, 31e-9 * b) + dd.Sine(0, 1e10, 2e7),
        (30e-9, 5e-9),
        80e-9,
        lambda a: dd.Drive(-7e10 * a, bx=1e-3),
    ),
    "junction": Kind(
        "feb_junction", lambda a, b: dd.Sine(-7e10 * a, 1e10, 2e7 * b), (56e-9, 9e-9), 70e-9, current(-7e10)
    ),
    "ellipse": Kind(
        DATA / "ellipse_v3.json",
        lambda a, b: dd.Drive(dd.Sine(-7e10 * a, 1e10, 1e8 * b), by=1e-3),
        (30e-9, 5e-9),
        10e-9,
        current(-7.5e10),
    ),
    "modes": Kind(
        DATA / "pulse_v3.json",
        lambda a, b: dd.Drive(-7e10, bx=dd.Sine(0, 2e-3 * a, 7e9 * b)),
        (20e-9, 5e-9),
        0.5e-9,
        lambda a: dd.Drive(bx=1e-3 * a),
    ),
    "reversal": Kind(
        ROOT / "examples" / "thick_disc.json",
        lambda a, b: dd.Drive(dd.Ramp(-5e11, -6.5e11 * a, 3.1e-9 * b), bx=1e-3),
        (60e-9, 12e-9),
        8e-9,
        current(-2.1e11),
        {"reversal": True},
    ),
    "wall": Kind(
        DATA / "wall_v3.json",
        lambda a, b: dd.Drive(bz=8e-3 * a, jx=dd.Sine(0, 5e11, 2e8 * b)),
        (10e-9, 2.9),
        4e-9,
        lambda a: dd.Drive(bz=2e-4 * a),
    ),
    "track": Kind(
        "track",
        lambda a, b: dd.Drive(jx=dd.Sine(4e11 * a, 3e11, 5e8 * b)),
        (20e-9, 2e-9),
        2e-9,
        lambda a: dd.Drive(jx=-1e10 * a),
    ),
    "breathing": Kind(
        "breathing",
        lambda a, b: dd.Drive(bz=dd.Sine(0, 0.015 * a, 3e9 * b)),
        (11e-9, 0.02),
        0.5e-9,
        lambda a: dd.Drive(bz=0.01 * a),
    ),
}
STORED = [name for name in KINDS if name not in ("track", "breathing")]


@pytest.fixture(scope="module")
def model_of(derived):
    @functools.cache
    def load(kind):
        source = KINDS[kind].source
        model = dd.load_model(source) if kind in STORED else derived(source)
        return model.with_junction(resistance=50, tmr=1)

    for kind in STORED:  # now, and not within a transformation
        load(kind)
    return load


def damped(model, x):
    return model.rescaled(damping=model.device.damping * (1 + x[3]))


def along_a_path(model, kind, x, **options):
    """Results of `predict`, and of each function of its path."""
    case = KINDS[kind]
    strength, pace, displacement = 1 + x[0], 1 + x[1], 1 + x[2]
    model = damped(model, x)
    drive = case.drive(strength, pace)
    start = (case.start[0] * displacement, case.start[1])
    times = np.linspace(0, case.duration, 13)
    path = dd.predict(model, drive, times, start=start, **case.options, **options)

    results = [path.coordinates[coordinate.name] for coordinate in model.texture.coordinates]
    if path.s is not None:
        results += [path.s, path.phi, path.frequency]
    if kind in ("disc", "ellipse"):  # the others' ⟨mx⟩ is an observable already
        results.append(dd.magnetoresistance(model, path))
    observed = dd.observables(model, drive, path)
    results += [observed[name] for name in ("mz", "radius") if name in observed]
    results += [dd.resistance(model, drive, path), dd.voltage(model, drive, path)]
    return jnp.stack([result[-1] for result in results])


def at_a_steady_state(model, kind, x):
    strength, stiffness, temperature = 1 + x[0], 1 + x[1], 30 * (1 + x[2])
    model = damped(model, x).rescaled(stiffness=stiffness)
    drive = KINDS[kind].steady(strength)
    state = model.steady_state(drive)

    results = [state.frequency, state.relaxation_rate, state.s]
    if isinstance(drive, dd.Drive):
        displaced = "y" if kind == "axial disc" else model.coordinates[0].name
        return jnp.stack([*results, state.centre[displaced]])
    signal = dd.emission(model, drive, temperature=temperature)
    results += [state.frequency_shift, state.nonlinearity, state.tunability, state.linewidth_per_kelvin]
    return jnp.stack([*results, signal.power, signal.linewidth, signal.voltage, *model.critical_currents()])


def of_a_network(model_of, x, **options):
    """A junction and an ellipse, coupled by their stray fields and by a circuit with a delay."""
    circuit = dd.Circuit("series", 50 * (1 + x[3]), gain=0.3, delay=1e-9)
    network = dd.Network([model_of("junction"), model_of("ellipse")], [[0, 0], [500e-9, 0]], circuit=circuit, order=3)
    drive = dd.Sine(np.array([-7e10, -7.5e10]) * (1 + x[0]), 1e10, 1e8 * (1 + x[1]))
    path = dd.predict_network(network, drive, np.linspace(0, 4e-9, 5), s0=0.3 * (1 + x[2]), **options)
    joint = path.voltage[-1], dd.order_parameter(path)[-1], dd.phase_differences(path)[1, -1]
    return jnp.stack([*path.s[:, -1], *joint])


def sampled(kind):
    def results(model_of, x):
        currents = -7.5e10 * (1 + x[0]) * (1 + 0.1 * (1 + x[1]) * np.sin(np.arange(12)))
        path = dd.predict_sampled(damped(model_of(kind), x), currents, 1e-9, s0=0.3 * (1 + x[2]))
        return jnp.stack([path.s[-1], path.phi[-1], path.frequency[-1]])

    return results


def diode(model_of, x):
    model = damped(model_of("junction"), x)
    return dd.diode_voltage(model, np.array([310e6]), 1e9 * (1 + x[0]), bias=-2e10 * (1 + x[1]), duration=80e-9)


def locking(model_of, x):
    tongue = dd.locking_map(damped(model_of("disc"), x), -7e10 * (1 + x[0]), [450e6, 500e6], 1e-4, duration=40e-9)
    return tongue.frequency[0]


def family(_, x):
    stored = dd.load_family(DATA / "family_v1.json")
    values = {name: (low + high) / 2.1 * (1 + x[0]) for name, (low, high) in stored.ranges.items()}
    model = stored(**values).rescaled(stiffness=1 + x[1])
    return jnp.stack(
        [model.s_max, model.k0(0.3), *model.critical_currents(), dd.predict(model, 0.0, [0, 5e-9]).phi[-1]]
    )


def stack(model_of, x):
    models = dd.Model.stack([damped(model_of("disc"), x), dd.conventional_model(model_of("disc"))])
    return dd.predict(models, -7e10 * (1 + x[0]), [0, 20e-9], s0=0.3, tolerance=TIGHT).s[:, -1]


def waveforms(_, x):
    a, b, c, d = 1 + x
    knots = np.array([0, 2e-9, 5e-9]) * b
    parts = dd.Ramp(1, a, 4e-9 * b), dd.Triangle(a, c, 1e8 * b, d), dd.Table(knots, jnp.stack([a, 3 * c, d]))
    whole = dd.Sequence(
        (parts[0], 3e-9 * d), (parts[1] - c * parts[2], 4e-9), (dd.Steps(knots, jnp.stack([a, c, d])), 1e-9)
    )
    return (whole + dd.Function(lambda t, rate: jnp.exp(-rate * t), (1e8 * c,)))(np.linspace(0.1e-9, 9.7e-9, 7))


@functools.cache
def stored_manifold():
    return dd.Manifold.from_run(dd.load_run(DATA / "run_v1.h5"))


def manifold(_, x):
    stored = stored_manifold()
    position = np.asarray(stored.centres).mean(axis=0) + 0.01 + 0.1 * x[:2]
    found = dd.thiele_integrals(stored, position)
    # D hardly changes here, so that differences in float32 cannot resolve its slope.
    return jnp.stack([found["G"], found["s_kappa_st"], jnp.mean(stored(position)[0])])


def tracker(_, x):
    here, *moved = (two_vortex_ansatz(SMALL, SMALL.grid, 0.31 + 0.1j + step, 1, 1) for step in (0, 0.02, 0.02j))
    core = dd.track_core(here + x[0] * (moved[0] - here) + x[1] * (moved[1] - here), SMALL.grid)
    return jnp.stack([core.x, core.y])


OTHERS = {f"sampled {kind}": sampled(kind) for kind in ("disc", "junction", "ellipse", "modes")}
OTHERS |= {function.__name__: function for function in (diode, locking, family, stack, waveforms, manifold, tracker)}
