"""Where a wall starts, and the steps that it takes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

import ddtea_jax as dd
from ddtea_jax.bases.basis import Term
from ddtea_jax.micromagnetics.energy import energy_unit
from ddtea_jax.micromagnetics.minima import ConstrainedSolver, FirstGuess
from ddtea_jax.support.constants import BOLTZMANN, ENERGY_UNIT, TIME_UNIT
from ddtea_jax.thiele.model import equation_of

from .conftest import DATA, approx
from .references import COBALT, DEVICES, oommf_track

pytestmark = pytest.mark.quick_compilation
TIMES = np.linspace(0, 2e-9, 5)


@pytest.fixture(scope="module")
def wall():
    return dd.load_model(DATA / "wall_v3.json")


def energies(wall, x, angle, u):
    """In J, on the grid of the two coordinates."""
    equation = equation_of(wall)
    q = np.meshgrid(x / wall.device.radius, angle, indexing="ij")
    return np.reshape(jax.vmap(lambda *q: equation.energy(q, u))(*map(np.ravel, q)), q[0].shape) * ENERGY_UNIT


@pytest.mark.filterwarnings("ignore:Bx tilts the domains")
@pytest.mark.parametrize("x64", [True, False])
def test_rest_is_the_stable_equilibrium_or_else_the_one_with_no_drive(wall, x64):
    """The ends hold the wall against 1 mT, but not against 14. A field along x makes the resting angle a saddle."""
    bz, bx = np.array([0, 1e-3, 14e-3, -14e-3, 0]), np.array([0, 0, 0, 0, 12e-3])
    with jax.enable_x64(x64):
        path = dd.predict(wall, dd.Drive(bz=bz, bx=bx), TIMES, start="rest")
    x, angle = np.asarray(path.x), np.asarray(path.further["angle"])
    positions = np.linspace(0, 85e-9, 1701)
    held = positions[np.argmin(energies(wall, positions, np.array([np.pi]), {"Bz": 1e-3}))]
    assert path.valid.all() and x[:4, 0] == approx([0, held, 0, 0], abs=0.1e-9) and 60e-9 < held < 80e-9
    assert np.ptp(x[[0, 1, 4]], axis=1).max() < 0.02e-9 and x[2, -1] > 5e-9 > -5e-9 > x[3, -1]
    angles = np.linspace(-np.pi, np.pi, 2001)
    lowest = angles[np.argmin(energies(wall, np.zeros(1), angles, {"Bx": 12e-3}))]
    assert abs(lowest) < 2.5 and np.cos(angle[4, 0]) == approx(np.cos(lowest), abs=0.01)


def test_the_command_starts_a_wall_under_a_constant_field(ddtea, tmp_path):
    (tmp_path / "drive.csv").write_text("t (ns),Bz (mT)\n0,1\n2,1\n")
    code, _, errors = ddtea(
        "predict", DATA / "wall_v3.json", "--drive", tmp_path / "drive.csv", "-o", tmp_path / "x.csv"
    )
    x = dd.load_track(tmp_path / "x.csv").x
    assert code == 0 and "starts in equilibrium with the drive's first fields, up to 67.6 nm" in errors
    assert x == approx([67.6e-9, 67.6e-9], abs=0.1e-9)


def test_an_energy_that_is_flat_to_float32s_rounding_has_a_rest(wall):
    """As in a long wire: the landscape along x is here 10,000 times weaker, on top of the same large energy."""
    energy = wall.maps.terms[Term("energy", ("stiffness",))]
    middle = energy[len(energy) // 2]
    terms = wall.maps.terms | {Term("energy", ("stiffness",)): middle + 1e-4 * (energy - middle)}
    flat = dataclasses.replace(wall, maps=dataclasses.replace(wall.maps, terms=terms))
    drive = dd.Drive(bz=dd.Sine(0, 2e-3, 1e8))
    with jax.enable_x64(False):
        x = np.asarray(dd.predict(flat, drive, TIMES).x)
    exact = dd.predict(flat, drive, TIMES, start=(x[0], np.pi)).x
    assert abs(x[0]) < 1e-9 and x == approx(exact, abs=0.02e-9) and exact[-1] > 5e-9


def test_a_prediction_with_no_finite_row_is_an_error(wall):
    with pytest.raises(dd.DDTEAError, match="no finite row"):
        dd.predict(wall, dd.Drive(bz=lambda t: jnp.sqrt(t - 1.0)), TIMES)


def test_fixed_steps_resolve_a_wall_that_a_field_spins(wall):
    strong = dataclasses.replace(wall, device=wall.device.replace(ranges={"Bz": (-0.1, 0.1)}))
    drive = dd.Drive(bz=dd.Steps([0, 0.1e-9], [0, 0.1]))
    adaptive, fixed = (dd.predict(strong, drive, TIMES, step=step) for step in (None, 0.5e-9))
    assert np.ptp(adaptive.further["angle"]) > 30 and fixed.x == approx(adaptive.x, abs=0.005e-9)
    assert fixed.further["angle"] == approx(adaptive.further["angle"], abs=1e-3)


@pytest.mark.slow
def test_with_noise_the_default_step_gives_the_statistics_of_a_short_one(wall):
    """Near the strip's end the wall's rates are 15 times those at rest, and a few walls leave."""

    def ensemble(step):
        with pytest.warns(dd.DDTEAWarning, match="valid range"):
            path = dd.predict(wall, 0.0, TIMES[::4], start=(100e-9, np.pi), temperature=np.full(8000, 600.0), step=step)
        return np.std(path.further["angle"][:, -1]), np.mean(path.status != dd.Status.OK)

    (spread, lost), (exact_spread, exact_lost) = ensemble(None), ensemble(1e-12)
    assert spread == approx(exact_spread, rel=0.03) and lost == approx(exact_lost, rel=0.2)


def test_with_noise_the_angle_has_boltzmanns_spread(wall):
    """The wall's distribution is cut off at the barriers between its two resting angles."""
    temperature, x, angle = 100.0, np.linspace(-100e-9, 100e-9, 101), np.linspace(-np.pi / 2, np.pi / 2, 101)
    energy = energies(wall, x, np.pi + angle, {})
    weights = np.exp((energy.min() - energy) / (BOLTZMANN * temperature)).sum(axis=0)
    path = dd.predict(wall, 0.0, np.linspace(0, 50e-9, 6), temperature=np.full(600, temperature))
    assert np.std(path.further["angle"][:, 2:]) == approx(np.sqrt(np.average(angle**2, weights=weights)), rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s0": 0.3}, r"s0 and phi0 have no effect, because a wall has no orbit.*start=\(x, angle\)"),
        ({"phi0": np.zeros(3)}, "s0 and phi0 have no effect"),
        ({"chirality": -1}, "A wall has no chirality"),
    ],
)
def test_an_argument_that_a_wall_has_no_use_for_is_named(wall, options, message):
    with pytest.warns(dd.DDTEAWarning, match=message):
        dd.predict(wall, 0.0, TIMES, **options)


def test_so_is_the_polarity_of_a_texture_that_has_no_signs(wall):
    unsigned = dataclasses.replace(wall, texture=type("Unsigned", (dd.Wall,), {"signs": ()})())
    with pytest.raises(dd.DDTEAWarning, match="has no polarity"):
        dd.predict(unsigned, 0.0, TIMES, polarity=-1)


def test_so_is_one_that_another_overrides_or_that_a_run_has_no_use_for(wall, model):
    with pytest.warns(dd.DDTEAWarning, match="`start` takes their place"):
        dd.predict(model, 0.0, TIMES, s0=0.3, start=(1e-9, 0))
    for options, message in (({"s0": 0.3}, "a wall starts at rest"), ({"chirality": 1}, "no chirality")):
        with pytest.raises(dd.DDTEAWarning, match=message):  # as the tests' filter raises it, before any work
            dd.simulate(wall.device, 0.0, duration=1e-9, texture=dd.Wall(), **options)


@pytest.mark.slow
def test_a_long_wire_starts_in_float32():
    """Its cells of 3 nm pin the solver's wall with 0.4 mT, which far from the ends is the largest force."""
    wire = dd.Device(
        shape="rectangle",
        size=(1200e-9, 20e-9),
        cells=(400, 7, 1),
        damping=0.1,
        ranges={"Bz": (-5e-3, 5e-3)},
        **COBALT | {"thickness": 0.6e-9},
    )
    with pytest.warns(dd.DDTEAWarning, match=r"how the cells pin the wall.*cells = \[57\d, 11, 1\]"):
        model, drive = dd.derive(wire, texture=dd.Wall()), dd.Drive(bz=1e-3)
    run = dd.simulate(wire, drive, duration=5e-9, texture=dd.Wall())
    with jax.enable_x64(False):
        assert dd.predict(model, drive, run.t, start="rest").valid.all()
        x = dd.predict(model, dd.Drive(bz=dd.Steps([0, 1e-15], [0, 1e-3])), run.t).x
    assert x - x[0] == approx(run.table["x"] - run.table["x"][0], abs=0.15 * np.ptp(run.table["x"]))


@pytest.mark.slow
def test_modes_leave_a_slow_motion_as_it_is_where_the_wall_rests_on_the_angles_seam(derived):
    device, options = DEVICES["wall"]
    drive = dd.Drive(bz=dd.Sine(0, 0.01, 1e8))
    plain, with_modes = (
        dd.predict(one, drive, TIMES) for one in (derived("wall"), dd.derive(device, modes=2, **options))
    )
    assert with_modes.further["angle"] == approx(plain.further["angle"], abs=0.01)


def test_a_stored_wall_that_lacks_the_tilt_of_the_domains_says_so(wall):
    with pytest.warns(dd.DDTEAWarning, match="By tilts the domains.*Derive or extract it again"):
        wall.steady_state(dd.Drive(bx=0.0, by=1e-3))


@pytest.mark.wide
def test_the_angle_includes_the_tilt_of_the_domains_under_a_field_in_the_plane(derived):
    device, options = DEVICES["wall"]
    drive = dd.Drive(by=dd.Ramp(0, 10e-3, 2e-9), bz=dd.Sine(0, 3e-3, 2e8))
    result = dd.validate(derived("wall"), dd.simulate(device, drive, duration=4e-9, **options).track, skip=0)
    assert result.errors["angle"] < 0.015  # and 0.13 rad without that tilt


@pytest.mark.slow
def test_the_pinning_by_the_cells_alone_moves_the_wall_on_oommfs_track_by_over_a_nanometre(derived):
    """A model leaves that ripple of the energy out. Here it is taken from constrained minima, and added as a field."""
    model, track = derived("wall"), oommf_track("wall").table
    device, cell = model.device, model.device.grid.cell_size[0]
    solver, equation = ConstrainedSolver(device, model.texture, {"polarity": 1}), equation_of(model)

    def energy(x):
        q = np.array([x / device.radius, np.pi])
        (state,) = solver.with_tangents([FirstGuess(q, solver.guess(q))], steps=300)
        return state.energy * energy_unit(device, device.grid)

    amplitude = (energy(0.0) - energy(cell / 2)) / 2  # of cos(2π x / cell)
    force_per_tesla = 2 * device.saturation_magnetization * device.size[1] * device.thickness
    pinning = amplitude * (2 * np.pi / cell) / force_per_tesla

    @jax.jit
    def velocity(q, t, pinning):
        bz, jx = (jnp.interp(t * TIME_UNIT, track["t"], track[name]) for name in ("Bz", "Jx"))
        bz += pinning * jnp.sin(2 * np.pi * q[0] * device.radius / cell)
        return jnp.stack(equation.velocity(list(q), equation.scaled({"Bz": bz, "Jx": jx})))

    def x(pinning):
        path = odeint(velocity, [0, np.pi], track["t"] / TIME_UNIT, args=(pinning,), rtol=1e-9, atol=1e-9, mxstep=10**5)
        return path[:, 0] * device.radius

    assert abs(pinning) == approx(0.17e-3, rel=0.1)
    assert 1e-9 < np.sqrt(np.mean((x(pinning) - x(0.0)) ** 2)) < 3e-9
