"""Models with no run, their gradients and their families."""

import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.devices.layout import tangential
from ddtea_jax.micromagnetics.functional import Functional
from ddtea_jax.textures.vortex import Vortex, two_vortex_ansatz
from ddtea_jax.thiele.family import PARAMETERS

from .conftest import DATA, SMALL, SMALL_TOML, approx
from .references import DEVICES, JUNCTION, oommf_track

NAMES = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st")


@pytest.fixture(scope="module")
def junction(derived):
    return derived("junction").with_junction(resistance=100, tmr=1)


def test_the_junction_follows_oommf(junction):
    result = dd.validate(junction, oommf_track("junction"))
    assert result.status == dd.Status.OK and result.error_s < 1.5 * 7.0e-4 and result.error_f < 1.5 * 3.2e-4
    assert junction.evidence.checks["solver_error"] < 0.02
    assert junction.evidence.checks["residual"] < 1e-4 and junction.evidence.checks["frequency_error"] < 2e-3


def test_the_diode_follows_oommf(junction):
    track, drive = oommf_track("diode"), dd.Sine(-4e10, 2e10, 642e6)
    z = (track.x + 1j * track.y) / JUNCTION.radius
    path = dd.predict(junction, drive, track.t, s0=abs(z[0]), phi0=np.angle(z[0]))
    assert np.sqrt(np.mean(np.abs(path.s * np.exp(1j * path.phi) - z) ** 2) / np.mean(np.abs(z) ** 2)) < 0.07

    mean_m = np.loadtxt(DATA / "oommf" / "diode_track.csv", delimiter=",", skiprows=1)[:, 4:]
    ohms = 100 * (4 / 3) / (1 + mean_m @ [0.94, 0, 0.34] / np.hypot(0.94, 0.34) / 3)
    window = np.hanning(len(z) * 2)[1::2] * (track.t > 0)

    def rectified(resistance):
        return np.sum(window * (drive(track.t) + 4e10) * (resistance - np.average(resistance, weights=window)))

    assert rectified(dd.resistance(junction, drive, path)) == approx(rectified(ohms), rel=0.1)


@pytest.mark.slow
def test_the_papers_disc_follows_oommf():
    result = dd.validate(dd.derive(dd.Device.permalloy_disc()), oommf_track("drive"))
    assert result.error_s < 3.1e-3 and result.error_f < 1e-3


def test_the_momentums_gradient_is_that_of_autodiff():
    device = SMALL.replace(cells=(24, 20, 2))
    functional = Functional(device, device.grid, Vortex(), float)
    momentum = functional.angular_momentum
    m = functional.layout.flatten(two_vortex_ansatz(device, device.grid, 0.4 + 0.2j, 1, 1))
    ours, theirs = jax.jit(lambda m: [tangential(m, f(m)) for f in (momentum.gradient, jax.grad(momentum))])(m)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
def test_eight_layers_gyrate_as_in_mumax3():
    """The figures are from mumax3 3.11.1, in the GPU validation of rlnovak/juliamag."""
    device = SMALL.replace(radius=64e-9, thickness=16e-9, exchange_stiffness=10.8e-12, cells=(64, 64, 8))
    state = dd.derive(device).steady_state(0.0)
    assert state.frequency == approx(969.8e6, abs=4e6) and state.relaxation_rate == approx(0.0797e9, rel=0.02)


@pytest.mark.slow
def test_on_the_papers_mesh_it_gives_the_shipped_model(model):
    derived, s = dd.derive(model.device), np.linspace(0, 0.75, 16)
    for name in NAMES:
        np.testing.assert_allclose(getattr(derived, name)(s), getattr(model, name)(s), rtol=5e-3, err_msg=name)


@pytest.mark.slow
def test_another_junction_follows_the_solver():
    """With Λ ≠ 1, the other polarity, the fixed layer below, two layers and a bias in the plane."""
    device = SMALL.replace(
        radius=60e-9,
        cells=(32, 32, 2),
        polarizer=(0.4, 0.6, 0.7),
        slonczewski_lambda=1.6,
        epsilon_prime=0.05,
        fixed_layer="bottom",
        bias_field=(1e-3, 0, -0.15),
        oersted=True,
    )
    model = dd.derive(device, polarity=-1, chirality=1)
    onset = float(model.critical_currents().onset)
    drive = dd.composite_drive(1.15 * onset, 0.1 * onset, 60e-9)
    result = dd.validate(model, dd.simulate(device, drive, duration=60e-9, polarity=-1, chirality=1, s0=0.35))
    assert result.error_s < 5e-3 and result.error_f < 1.5e-3


FIELD = SMALL.replace(anisotropy=5e4, bias_field=(0, 0, 0.1))


def changed(name, value):
    return FIELD.replace(**{name: (0.0, 0.0, value) if name == "bias_field" else value})


IN_CI = ("radius", "bias_field")


# DMI robs a disc of its plain model, so only a family has a gradient by it.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.wide if name in IN_CI else pytest.mark.slow)
        for name in PARAMETERS
        if name != "dmi"
    ],
)
def test_gradients_agree_with_differences_of_derived_models(name):
    value = 0.1 if name == "bias_field" else getattr(FIELD, name)
    step = value * (0.1 if name in ("bias_field", "anisotropy") else 0.01)

    def figures(value):
        model = dd.derive(changed(name, value), s_max=0.45)
        return jax.numpy.array([model.steady_state(0.0).frequency, model.critical_currents().onset])

    assert jax.jacfwd(figures)(value) == approx((figures(value + step) - figures(value - step)) / (2 * step), rel=0.01)


@pytest.mark.slow
def test_the_gradient_by_the_dmi_is_a_familys_and_derive_says_so():
    device, options = DEVICES["breathing"]
    with pytest.raises(dd.DDTEAError, match="Use derive_family"):
        jax.grad(lambda dmi: dd.derive(FIELD.replace(dmi=dmi)).steady_state(0.0).frequency)(1e-4)
    family = dd.derive_family(device, members=3, dmi=(3.25e-3, 3.35e-3), **options)
    slope = jax.grad(lambda dmi: family(dmi=dmi).steady_state(0.0).centre["radius"])(3.3e-3)
    low, _, high = (member.steady_state(0.0).centre["radius"] for member in family.members)
    assert slope == approx((high - low) / 0.1e-3, rel=0.02)


@pytest.fixture(scope="module")
def family():
    return dd.derive_family(FIELD, members=3, bias_field=(0.05, 0.15))


@pytest.mark.slow
def test_a_family_gives_the_model_between_its_members(family, tmp_path):
    dd.save_model(family, tmp_path / "family.json")
    family, between = dd.load_family(tmp_path / "family.json"), dd.derive(changed("bias_field", 0.07))
    currents = between.critical_currents().onset * np.array([0, 1.03])
    frequency = jax.jit(jax.vmap(jax.value_and_grad(lambda b, j: family(bias_field=b).steady_state(j).frequency)))
    values, slopes = frequency(np.array([0.07, 0.07, 0.16]), np.append(currents, 0))
    np.testing.assert_allclose(values[:2], between.steady_state(currents).frequency, rtol=1e-3)
    ends = [member.steady_state(0.0).frequency for member in family.members[:2]]
    assert np.isnan(values[2]) and slopes[0] == approx((ends[1] - ends[0]) / 0.05, rel=0.02)
    with pytest.raises(dd.DDTEAError, match=r"range, from 0\.05 to 0\.15"):
        family(bias_field=0.2)
    with pytest.raises(dd.DDTEAError, match="is a family"):
        dd.load_model(tmp_path / "family.json")


@pytest.mark.slow
def test_the_gradient_by_the_field_is_the_familys(family):
    slopes = [
        jax.grad(lambda b, make=make: make(b).steady_state(0.0).frequency)(0.1)
        for make in (lambda b: dd.derive(changed("bias_field", b)), lambda b: family(bias_field=b))
    ]
    assert slopes[0] == approx(slopes[1], rel=0.02)


@pytest.mark.slow
def test_under_jit_it_gives_the_same_model_and_gradient():
    def figures(thickness):
        model = dd.derive(changed("thickness", thickness), s_max=0.45)
        path = dd.predict(model, dd.Drive(-1e11, bx=1e-3), [0, 2e-9], s0=0.2)
        return model.steady_state(0.0).frequency, [model.critical_currents().onset, path.x[-1] * 1e20]

    plain = jax.value_and_grad(figures, has_aux=True)
    staged = jax.jit(plain)(FIELD.thickness)
    assert jax.tree.leaves(staged) == approx(jax.tree.leaves(plain(FIELD.thickness)), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bias_field": (0, 0, 1.0)}, "saturates"),
        ({"bias_field": (0, 0, -0.55)}, "reverses a core|against the core"),
        ({"thickness": 0.2e-9}, "stable at most to|holds no vortex"),
        ({"thickness": 1e-9}, "stable at most to s = 0.[12]"),  # where its stiffness turns negative
    ],
)
@pytest.mark.slow
def test_a_device_with_no_stable_vortex_is_refused(changes, message):
    with pytest.raises(dd.DDTEAError, match=message):
        dd.derive(SMALL.replace(**changes))


@pytest.mark.slow
def test_derive_and_map_on_the_command_line(ddtea, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = SMALL_TOML.replace("[mesh]\ncells = [24, 24, 1]", "polarizer = [1, 0, 0]\npolarizer_saturation_field = 1")
    (tmp_path / "dot.toml").write_text(text + "[junction]\nresistance = 200\ntmr = 1\n")
    assert ddtea("derive", "dot.toml", "-o", "model.json", "--mesh-error")[0] == 0
    model = dd.load_model("model.json")
    assert model.device.cells == (26, 26, 2) and -0.06 < model.evidence.checks["mesh_error_frequency"] < -0.002
    assert ddtea("map", "dot.toml", "--fields=0.2,0.4", "--members", "3", "--points", "9", "-o", "map.csv")[0] == 0
    field, *_, threshold = np.loadtxt("map.csv", delimiter=",", skiprows=1).T
    assert len(field) == 81 and np.all(np.diff(threshold[::9]) > 0) and threshold.max() < 0
