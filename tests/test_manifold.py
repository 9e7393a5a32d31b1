import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CloughTocher2DInterpolator, RBFInterpolator

import ddtea_jax as dd
from ddtea_jax.compat.paper import SAMPLE_NAMES
from ddtea_jax.extraction.sources.snapshots import integrals_on, polar_sampler_of
from ddtea_jax.manifold.selection import assign_folds
from ddtea_jax.manifold.symmetry import copies_of, turned
from ddtea_jax.micromagnetics.run import COLUMNS
from ddtea_jax.support.constants import ELEMENTARY_CHARGE, GAMMA, HBAR, MU0

from .conftest import approx

DEVICE = dd.Device.permalloy_disc(cells=(80, 80, 1))
CORE = 0.15  # the radius of Usov's core, in radii
POINT = np.array([0.06, 0.03])


def rigid_vortex(position, polarity=1, chirality=1):
    """Usov's vortex, moved as a whole."""
    z = (DEVICE.grid.positions[0] + 1j * DEVICE.grid.positions[1]) / DEVICE.radius - position
    w = 1j * chirality * z / np.maximum(CORE, np.abs(z))
    return np.stack([2 * w.real, 2 * w.imag, polarity * (1 - np.abs(w) ** 2)]) / (1 + np.abs(w) ** 2) * DEVICE.grid.mask


def rigid_run(polarity=1, chirality=1, count=300):
    index = np.arange(count)
    positions = 0.18 * np.sqrt((index + 0.5) / count) * np.exp(2.4j * index)
    table = dict.fromkeys(COLUMNS, 0.0 * index) | {"polarity": polarity + 0 * index, "chirality": chirality + 0 * index}
    table |= {"t": index * 1e-11, "x": positions.real * DEVICE.radius, "y": positions.imag * DEVICE.radius}
    snapshots = np.array([rigid_vortex(z, polarity, chirality) for z in positions], np.float32)
    return dd.Run(DEVICE, DEVICE.grid, table, snapshots, index, "completed", {"snapshot_spacing": 1e-9})


@pytest.fixture(scope="module")
def run():
    return rigid_run()


def centres(run):
    return np.column_stack([run.table["x"], run.table["y"]]) / DEVICE.radius


@pytest.mark.parametrize(
    ("kernel", "neighbors"),
    [
        ("multiquadric", None),
        ("multiquadric", 60),
        ("inverse_quadratic", None),
        ("thin_plate_spline", None),
        ("cubic", 60),
    ],
)
def test_values_and_tangents_equal_scipys(run, kernel, neighbors):
    manifold = dd.Manifold.from_run(run, interpolator=dd.RBF(kernel, 10, 1e-5), symmetry=False, neighbors=neighbors)
    scipy = RBFInterpolator(centres(run), run.snapshots, neighbors, 1e-5, kernel, 10)
    np.testing.assert_allclose(manifold(POINT), scipy([POINT])[0], atol=1e-5)
    differences = (scipy(POINT + 1e-5 * np.eye(2)) - scipy(POINT - 1e-5 * np.eye(2))) / 2e-5
    np.testing.assert_allclose(manifold.tangents(POINT), differences, atol=1e-3)


def test_each_component_has_its_own_interpolator(run):
    manifold = dd.Manifold.from_run(
        run, interpolator=(dd.RBF(smoothing=1.0), dd.CloughTocher(), dd.RBF()), symmetry=False
    )
    m = manifold(POINT)
    np.testing.assert_allclose(
        m[1], CloughTocher2DInterpolator(centres(run), run.snapshots[:, 1])([POINT])[0], atol=1e-5
    )
    np.testing.assert_allclose(
        m[0], RBFInterpolator(centres(run), run.snapshots[:, 0], None, 1.0, "multiquadric", 10)([POINT])[0], atol=1e-5
    )


def test_a_quarter_turn_moves_the_core_and_keeps_the_vortex():
    for quarters in range(4):
        np.testing.assert_allclose(
            turned(rigid_vortex(0.3 + 0.1j), quarters), rigid_vortex((0.3 + 0.1j) * 1j**quarters), atol=1e-12
        )


def test_quarter_turns_are_used_only_where_they_hold(run):
    def changed(**parts):
        return copies_of(dd.Run(**vars(run) | parts)) == 4

    assert changed()
    assert not changed(device=DEVICE.replace(polarizer=(0.1, 0, 1)))
    assert not changed(grid=dd.Grid(run.grid.mask, run.grid.cell_size, (0.3e-9, 0.0)))
    assert not changed(grid=DEVICE.replace(cells=(80, 60, 1)).grid)
    assert not changed(table=run.table | {"Bx": run.t + 1e-3})


@pytest.mark.parametrize(("polarity", "chirality"), [(1, 1), (-1, -1)])
def test_the_integrals_of_a_rigid_vortex(polarity, chirality):
    manifold = dd.Manifold.from_run(rigid_run(polarity, chirality), neighbors=200)
    sampler, points = polar_sampler_of(manifold), np.array([[0.05, 0.02], [-0.02, 0.05], [0.02, -0.05]])
    values = sampler.values(points, integrals_on(manifold, sampler.projector, points))
    samples = {SAMPLE_NAMES[term]: values[term] for term in values}
    ms, radius, h, s = 8e5, 100e-9, 10e-9, np.hypot(0.05, 0.02)
    gyrotropic = -2 * np.pi * ms * h / GAMMA
    expected = {
        "G": gyrotropic,
        "D_rr": 0.01 * gyrotropic * (1 + np.log(1 / CORE) / 2),
        "D_phiphi": 0.01 * gyrotropic * (1 + np.log(1 / CORE) / 2),
        "s_kappa_st": s * np.pi * 0.2 * HBAR / (2 * ELEMENTARY_CHARGE),
        "s_kappa_oe": s * np.pi / 2 * MU0 * ms * radius * h,
        "s_m_phi": -s,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(samples[name], value, rtol=0.01, err_msg=name)


@pytest.mark.slow
def test_gradients_pass_through_the_manifold_and_the_integrals(run):
    manifold = dd.Manifold.from_run(run, symmetry=False)
    manifold = eqx.tree_at(lambda m: m.snapshots, manifold, manifold.snapshots.astype(float))

    def integral(position, factor):
        scaled = eqx.tree_at(lambda m: m.snapshots, manifold, factor * manifold.snapshots)
        return dd.thiele_integrals(scaled, position)["s_kappa_st"] * 1e16

    value, (along, by_factor) = jax.jit(jax.value_and_grad(integral, (0, 1)))(POINT, 1.0)
    assert by_factor == approx(2 * value, rel=1e-9)  # it is quadratic in m
    differences = [(integral(POINT + step, 1.0) - integral(POINT - step, 1.0)) / 4e-5 for step in 2e-5 * np.eye(2)]
    np.testing.assert_allclose(along, differences, rtol=1e-5)


def test_with_x64_off_the_system_is_still_solved_in_float64(run):
    def probe():
        manifold = dd.Manifold.from_run(run, symmetry=False)
        return jax.jit(jax.value_and_grad(lambda m, x: jnp.sum(m(x)[2, 0, 40:, 40:]), 1))(manifold, POINT)

    double = probe()
    with jax.enable_x64(False):
        single = probe()
    assert single[1].dtype == jnp.float32
    np.testing.assert_allclose(np.append(*single), np.append(*double), rtol=1e-3)


def test_turned_copies_share_a_fold():
    folds = assign_folds(41, 4, np.random.default_rng(0)).reshape(4, 41)
    assert (folds == folds[0]).all() and sorted(np.bincount(folds[0])) == [10, 10, 10, 11]


@pytest.mark.slow
def test_the_search_drops_what_predicts_badly(run):
    good = dd.RBF()
    blurred = dd.RBF(smoothing=30.0)
    spiky = dd.RBF("inverse_quadratic", 1000.0)
    search = dd.select_interpolator(run, candidates=[blurred, spiky, good, dd.CloughTocher()])
    best, trials = search.best, search.trials
    assert set(best) <= {good, dd.CloughTocher()}
    assert {trial.interpolator for trial in trials if trial.sites < trials[0].sites} == {blurred, spiky}
