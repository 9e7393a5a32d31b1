"""Every differentiable public function against central differences: on every kind of model, by every adjoint, plain and
under `jit`. They are compiled with XLA's usual options, because a derivative can be lost in its fused kernels.
"""

import functools
import inspect
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad

import ddtea_jax as dd
from ddtea_jax.dynamics.loops import ADJOINTS
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import DATA, ROOT, SMALL, approx

pytestmark = pytest.mark.filterwarnings("ignore:The in-plane field reaches")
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
        lambda a: dd.Drive(jx=-3e10 * a),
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
    _, drive, (first, second), duration, _, further = KINDS[kind]
    model, drive, times = damped(model, x), drive(1 + x[0], 1 + x[1]), np.linspace(0, duration, 13)
    path = dd.predict(model, drive, times, start=(first * (1 + x[2]), second), **further, **options)
    results = [path.coordinates[one.name][-1] for one in model.texture.coordinates]
    results += [] if path.s is None else [path.s[-1], path.phi[-1], path.frequency[-1]]
    in_plane = kind in ("disc", "ellipse")  # the others' ⟨mx⟩ is an observable already
    results += [dd.magnetoresistance(model, path)[-1]] if in_plane else []
    observed = dd.observables(model, drive, path)
    results += [observed[name][-1] for name in observed.keys() & {"mz", "radius"}]
    results += [dd.resistance(model, drive, path)[-1], dd.voltage(model, drive, path)[-1]]
    return jnp.stack(results)


def differences(function, step=2e-4):
    """Of fourth order, so that the step can be long. A short one would magnify the solver's own error."""

    def central(length):
        shifts = length * np.eye(len(PARAMETERS))
        return np.transpose([(function(shift) - function(-shift)) / (2 * length) for shift in shifts])

    return (4 * central(step) - central(2 * step)) / 3


def assert_within(share, jacobian, expected, values):
    """Each derivative by itself. One below 1e-5 of its value, or 1e-4 of that value's largest, counts as that size."""
    floor = np.maximum(1e-5 * np.abs(values), 1e-4 * np.abs(expected).max(axis=1))[:, None] + 1e-300
    errors = np.abs(jacobian - expected) / np.maximum(np.abs(expected), floor)
    print(f"largest error: {errors.max():.1e} of {share}")
    assert np.isfinite(expected).all() and np.count_nonzero(expected) >= 2 and errors.max() < share, errors


def maybe_jit(function, compiled):
    return jax.jit(function) if compiled else function


def marked(cases, in_ci):
    """CI takes some of the cases, and the slow tests all the others."""
    return [pytest.param(*case, marks=pytest.mark.wide if in_ci(*case) else pytest.mark.slow) for case in cases]


def count_of_parameters(model, adjoint):
    """The damping scales thousands of a spline's coefficients. "forward" takes minutes to carry them all along."""
    return 3 if adjoint == "forward" and model.maps is not None else 4


def under_adaptive_steps_in_ci(kind, adjoint, compiled):
    by_another_route = (kind, adjoint, compiled) in (("junction", "checkpoint", False), ("junction", "direct", True))
    return by_another_route or (adjoint == "auto" and compiled == (kind != "junction") and kind in STORED)


EVERY_CASE = list(itertools.product(KINDS, ADJOINTS, (False, True)))
ADJOINTS_IN_TURN = [
    (kind, ADJOINTS[(number + 2 * compiled) % len(ADJOINTS)], compiled)
    for number, kind in enumerate(KINDS)
    for compiled in (False, True)
]


@pytest.mark.parametrize(("kind", "adjoint", "compiled"), marked(EVERY_CASE, under_adaptive_steps_in_ci))
def test_a_path_in_adaptive_steps(model_of, kind, adjoint, compiled):
    model = model_of(kind)
    count = count_of_parameters(model, adjoint)
    exact = functools.partial(along_a_path, model, kind, tolerance=1e-13)
    expected, values = differences(exact)[:, :count], exact(PARAMETERS)

    def results(x, tolerance):
        return along_a_path(model, kind, [*x, *PARAMETERS[count:]], tolerance=tolerance, adjoint=adjoint)

    jacobian = maybe_jit(jax.jacrev(results), compiled)
    assert_within(1e-3, jacobian(PARAMETERS[:count], TIGHT), expected, values)
    assert_within(1e-2, jacobian(PARAMETERS[:count], USUAL), expected, values)


@pytest.mark.parametrize(
    ("kind", "adjoint", "compiled"), marked(ADJOINTS_IN_TURN, lambda kind, _, compiled: kind == "wall" and compiled)
)
def test_a_path_in_fixed_steps_with_noise(model_of, kind, adjoint, compiled):
    """One seed gives one realisation, which is smooth in the parameters."""
    model = model_of(kind)
    count = count_of_parameters(model, adjoint)

    def results(x, **options):
        return along_a_path(model, kind, [*x, *PARAMETERS[len(x) :]], temperature=3 * (1 + x[2]), **options)

    step = 1e-6 if kind == "reversal" else 2e-4  # the path jumps a little where an event passes into the next step
    jacobian = maybe_jit(jax.jacrev(functools.partial(results, adjoint=adjoint)), compiled)(PARAMETERS[:count])
    assert_within(1e-3, jacobian, differences(results, step)[:, :count], results(PARAMETERS))


@pytest.mark.wide
@pytest.mark.parametrize(
    ("name", "field", "duration", "expected"),
    [("feb_junction", None, 70e-9, -0.2004), ("paper", dd.Sine(0, 1e-4, 470e6), 200e-9, 0.00965)],
)
def test_two_gradients_that_fused_arithmetic_can_spoil(name, field, duration, expected):
    model, times = dd.load_model(name), np.linspace(0, duration, 61)
    slope = jax.grad(lambda j: dd.predict(model, dd.Drive(j * 1e10, bx=field), times, s0=0.3).s[-1])(-7.0)
    assert slope == approx(expected, rel=1e-3)


def test_the_reversal_happens_in_its_case(model_of):
    _, drive, start, duration, _, options = KINDS["reversal"]
    path = dd.predict(model_of("reversal"), drive(1, 1), np.linspace(0, duration, 13), start=start, **options)
    assert path.polarities[0] == 1 and path.polarities[-3] == -1


def at_a_steady_state(model, kind, x):
    model, drive = damped(model, x).rescaled(stiffness=1 + x[1]), KINDS[kind].steady(1 + x[0])
    state = model.steady_state(drive)
    results = [state.frequency, state.relaxation_rate]
    if isinstance(drive, dd.Drive):
        return jnp.stack([*results, state.s, state.centre[model.coordinates[kind == "axial disc"].name]])
    signal = dd.emission(model, drive, temperature=30 * (1 + x[2]))
    results += [state.s, state.frequency_shift, state.nonlinearity, state.tunability, state.linewidth_per_kelvin]
    return jnp.stack([*results, signal.power, signal.linewidth, signal.voltage, *model.critical_currents()])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.wide if kind == "wall" else pytest.mark.slow) for kind in KINDS]
)
def test_steady_states_thresholds_and_emission(model_of, kind, compiled):
    results = functools.partial(at_a_steady_state, model_of(kind), kind)
    step = 1e-6 if kind == "ellipse" else 2e-4  # its rates' slopes jump where a point of the orbit crosses a knot
    jacobian = maybe_jit(jax.jacrev(results), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results, step), results(PARAMETERS))


def of_a_network(model_of, x, **options):
    """A junction and an ellipse, coupled by their stray fields and by a circuit with a delay."""
    circuit = dd.Circuit("series", 50 * (1 + x[3]), gain=0.3, delay=1e-9)
    network = dd.Network([model_of("junction"), model_of("ellipse")], [[0, 0], [500e-9, 0]], circuit=circuit, order=3)
    drive = dd.Sine(np.array([-7e10, -7.5e10]) * (1 + x[0]), 1e10, 1e8 * (1 + x[1]))
    path = dd.predict_network(network, drive, np.linspace(0, 4e-9, 5), s0=0.3 * (1 + x[2]), **options)
    joint = path.voltage[-1], dd.order_parameter(path)[-1], dd.phase_differences(path)[1, -1]
    return jnp.stack([*path.s[:, -1], *joint])


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_a_network(model_of, adjoint, compiled):
    results = functools.partial(of_a_network, model_of)
    jacobian = maybe_jit(jax.jacrev(functools.partial(results, adjoint=adjoint)), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results), results(PARAMETERS))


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


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_the_functions_that_have_no_adjoint(model_of, name, compiled):
    results = functools.partial(OTHERS[name], model_of)
    values = results(PARAMETERS)  # which also reads its files
    step = 3e-2 if name == "manifold" else 2e-4  # its snapshots are in float32
    jacobian = maybe_jit(jax.jacrev(results), compiled)(PARAMETERS)
    assert_within(1e-3, jacobian, differences(results, step), values)


# These work in NumPy or on files, or are searches. `derive` has its test beside its others.
NO_GRADIENT = """calibrate composite_drive conventional_model derive derive_family design_waveform emission_spectrum
export_cell extract find_peaks fit_device import_run linewidth load_config load_drive load_family load_model
load_network load_run load_spectra load_track locking_range modes phase_noise power_spectrum read_ovf save_model
save_run select_interpolator simulate simulate_network sine_square_task train_reservoir validate"""


def test_no_public_function_is_left_out():
    functions = {name for name in dd.__all__ if inspect.isroutine(inspect.unwrap(getattr(dd, name)))}
    here = (ROOT / "tests" / "test_every_gradient.py").read_text()
    assert {name for name in functions if f"dd.{name}(" not in here} - set(NO_GRADIENT.split()) == set()


@pytest.fixture
def no_derivative_by_equality(monkeypatch):
    """JAX's rules for these ask which operand equals the result. See `support/bounds.py`."""

    def refuse(*_, **__):
        raise AssertionError("A minimum or a maximum of JAX's is being differentiated.")

    jax.clear_caches()
    for primitive in (jax.lax.min_p, jax.lax.max_p, jax.lax.reduce_min_p, jax.lax.reduce_max_p):
        monkeypatch.setitem(ad.primitive_jvps, primitive, refuse)
    with pytest.raises(AssertionError, match="being differentiated"):
        jax.grad(lambda x: jnp.clip(x, 0, 1))(0.5)


def assert_traces(routes):
    for results in routes:
        assert jax.eval_shape(lambda x, results=results: jax.jvp(results, (x,), (x,))[1], PARAMETERS).size >= 1


def test_no_derivative_depends_on_an_equality_of_floats(model_of, no_derivative_by_equality):
    """It only traces, so it finds the fault whatever a compiler makes of it."""
    routes = [functools.partial(along_a_path, model_of(kind), kind) for kind in ("axial disc", "reversal")]
    routes += [functools.partial(along_a_path, model_of("wall"), "wall", temperature=3.0)]
    routes += [functools.partial(at_a_steady_state, model_of("junction"), "junction")]
    routes += [functools.partial(function, model_of) for function in (family, waveforms)]
    assert_traces(routes)


@pytest.mark.wide
def test_nor_does_any_of_the_other_models_and_functions(model_of, no_derivative_by_equality):
    routes = [
        functools.partial(along_a_path, model_of(kind), kind) for kind in ("disc", "junction", "ellipse", "modes")
    ]
    routes += [functools.partial(at_a_steady_state, model_of(kind), kind) for kind in ("disc", "ellipse", "wall")]
    routes += [functools.partial(function, model_of) for function in (of_a_network, *OTHERS.values())]
    stored_manifold()
    assert_traces(routes)


@pytest.mark.wide
@pytest.mark.parametrize("adjoint", ["checkpoint", "direct"])
def test_a_gradients_loop_has_room_for_the_steps_that_a_wall_needs(model_of, adjoint):
    def x(temperature, **options):
        noise = {"temperature": temperature, "step": 5e-9}
        return dd.predict(model_of("wall"), 0.0, [0, 5e-9], start=(0, np.pi), **noise, **options).x[-1]

    value, slope = jax.value_and_grad(x)(300.0, adjoint=adjoint)
    assert value == approx(x(300.0)) and slope == approx((x(300.01) - x(299.99)) / 0.02, rel=1e-3)
