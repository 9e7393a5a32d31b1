"""Spin-wave modes, the inertia that they give, and reversals."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import ddtea_jax as dd
from ddtea_jax.dynamics.noise import _by_matrices, _by_scalars
from ddtea_jax.support.constants import BOLTZMANN
from ddtea_jax.thiele.model import equation_of

from .conftest import DATA, ROOT, SMALL, approx
from .references import DEVICES, oommf_track

FINE = SMALL.replace(cells=(40, 40, 1))


def misfit(model, track, start="rest"):
    found = dd.observables(model, track.drive, dd.predict(model, track.drive, track.t, start=start))
    theirs = track.table["mx"] + 1j * track.table["my"]
    return np.linalg.norm(found["mx"] + 1j * found["my"] - theirs) / np.linalg.norm(theirs)


@pytest.mark.filterwarnings("ignore:The in-plane field reaches")
@pytest.mark.quick_compilation
def test_two_modes_follow_oommfs_pulse_and_without_them_there_is_a_warning():
    model, track = dd.load_model(DATA / "pulse_v3.json"), oommf_track("pulse")
    assert [one.name for one in model.coordinates] == ["x", "y", "a1", "b1", "a2", "b2"]
    assert misfit(model, track) < 0.05
    with pytest.warns(dd.DDTEAWarning, match="modes=2|in-plane field"):
        assert misfit(dataclasses.replace(model, waves=None), track) > 0.3


def reversal_times(t, polarities):
    known = polarities != 0
    return t[known][1:][np.diff(polarities[known]) != 0]


OOMMFS_REVERSALS = np.array([7.1, 29.5, 55.9, 64.8]) * 1e-9


@pytest.mark.quick_compilation
def test_reversals_come_when_oommfs_do_by_every_route():
    model = dd.load_model(ROOT / "examples" / "thick_disc.json")
    drive, times = dd.load_drive(DATA / "oommf" / "reversal_track.csv")
    options = {"start": (-32.933e-9, 11.721e-9), "reversal": True}
    adaptive = dd.predict(model, drive, times, **options)
    noisy = dd.predict(model, drive, times, temperature=np.array([0.0, 1.0]), **options)
    for polarities in (adaptive.polarities, *noisy.polarities):
        assert reversal_times(times, np.asarray(polarities)) == approx(OOMMFS_REVERSALS, abs=0.8e-9)
    assert adaptive.frequency.min() > 0 and adaptive.status == dd.Status.OK
    with pytest.warns(dd.DDTEAWarning, match="valid range"):
        assert dd.predict(model, drive, times, start=options["start"]).polarities is None


@pytest.mark.quick_compilation
@pytest.mark.wide
def test_the_phase_after_a_reversal_converges_by_every_route():
    model = dd.load_model(ROOT / "examples" / "thick_disc.json")
    drive, _ = dd.load_drive(DATA / "oommf" / "reversal_track.csv")

    def path(**steps):
        return dd.predict(
            model, drive, np.linspace(0, 12e-9, 705), start=(-32.933e-9, 11.721e-9), reversal=True, **steps
        )

    exact = path(tolerance=1e-12)
    assert exact.polarities[-1] == -exact.polarities[0]
    for steps, limit in (({}, 1e-5), ({"step": 1e-12}, 1e-6), ({"temperature": np.array([0.0, 0.0])}, 5e-3)):
        assert np.abs(np.subtract(path(**steps).phi, exact.phi)).max() < limit


@pytest.mark.quick_compilation
def test_after_a_reversal_the_noise_is_the_other_models():
    """Its damping is three times the first one's, whose kicks would give a third of Boltzmann's variance."""
    model = dd.load_model(ROOT / "examples" / "thick_disc.json")
    other = model.rescaled(damping=3 * model.device.damping)
    drive, _ = dd.load_drive(DATA / "oommf" / "reversal_track.csv")
    pulse = dd.Steps([0, 15e-9], [drive.current(5e-9), 0.0])
    path = dd.predict(model, pulse, [0, 50e-9], s0=np.full(400, 0.5), reversal=other, temperature=300.0)
    assert np.all(path.polarities[:, -1] == -model.polarity)
    variance = 2 * BOLTZMANN * 300 / (model.k0(0) * model.device.radius**2)
    assert np.mean(path.s[:, -1] ** 2) == approx(variance, rel=0.2)


def test_reversal_is_off_unless_it_is_asked_for(model):
    for off in (None, False, 0, np.False_):
        assert dd.predict(model, -7e10, [0, 1e-9], reversal=off).polarities is None
    with pytest.raises(dd.DDTEAError, match="reversal must be True, False or"):
        dd.predict(model, -7e10, [0, 1e-9], reversal="no")


@pytest.mark.wide
@pytest.mark.filterwarnings("ignore:The in-plane field reaches")
def test_derived_modes_follow_oommfs_pulse():
    assert misfit(dd.derive(DEVICES["pulse"][0], modes=2), oommf_track("pulse")) < 1.5 * 0.039


def test_an_expelled_core_has_its_own_status(small_model, sweep, model):
    with pytest.warns(dd.DDTEAWarning, match="expelled"):
        path = dd.predict(
            small_model, sweep.track.drive, np.linspace(20e-9, 2 * sweep.t[-1], 9), s0=sweep.s[2000], reversal=True
        )
    assert sweep.status == "expulsion" and path.status == dd.Status.EXPELLED
    assert path.end_time == approx(sweep.track.t[-1], rel=0.05)
    with pytest.raises(dd.DDTEAError, match="ends at its last steady orbit"):
        dd.predict(dd.conventional_model(model), 0.0, [0, 1e-9], reversal=True)


@pytest.mark.parametrize(
    ("device", "gigahertz", "per_ns"),
    [
        pytest.param(
            DEVICES["pulse"][0],
            [0.4518, 8.272, 9.006, 9.095, 9.597],
            [0.0436, 0.940, 0.834, 0.839, 0.852],
            marks=pytest.mark.wide,
        ),
        pytest.param(
            SMALL.replace(radius=64e-9, thickness=16e-9, exchange_stiffness=10.8e-12, cells=(64, 64, 8)),
            [0.96823, 10.53, 11.07, 11.39, 12.39, 12.41],  # from rlnovak/juliamag
            [0.0794],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_lowest_modes(device, gigahertz, per_ns):
    found = dd.modes(device, len(gigahertz))
    print(found, found.decay_rate)
    assert found.frequency / 1e9 == approx(gigahertz, rel=0.005)
    assert found.decay_rate[: len(per_ns)] / 1e9 == approx(per_ns, rel=0.02) and dd.plot.modes(found).axes


@pytest.mark.slow
def test_a_mesh_that_pins_the_core_is_named():
    with pytest.warns(dd.DDTEAWarning, match="mesh pins"):
        assert dd.modes(dd.Device.permalloy_disc(), 1).frequency == approx([502e6], rel=0.005)


@pytest.mark.slow
def test_floquet_modes_tend_to_the_resting_ones_and_show_in_the_solvers_spectrum():
    finer = FINE.replace(cells=(54, 54, 1))  # the staircase edge has no turning frame, which costs 1 % on 30 cells
    resting, small, large = dd.modes(finer, 8), dd.modes(finer, 4, s=0.03), dd.modes(FINE, 4, s=0.5)
    shifted = resting.frequency[[3, 1, 5, 6]] + small.rotation * np.array([-2, 1, -1, -3])  # by azimuthal number
    assert small.frequency == approx(shifted, rel=0.004)
    # ⟨mz⟩ does not turn with the core, so its lines are the turning frame's.
    calm, kick = FINE.replace(damping=1e-3), dd.Steps([0, 1e-12, 20e-12], [0, 0.01, 0])
    run = dd.simulate(calm, dd.Drive(-1.2e10, bz=kick), duration=10e-9, initial=large.m)
    f, density = dd.power_spectrum(run.t[10:], run.table["mz"][10:])
    for line in large.frequency[np.argsort(-large.coupling["Bz"])[:2]]:
        near = np.abs(f - line) < 0.4e9
        print(line, f[near][np.argmax(density[near])])
        assert f[near][np.argmax(density[near])] == approx(line, abs=0.12e9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The in-plane field reaches")
def test_a_pulse_on_a_gyrating_core_and_the_motion_outside_the_tangents():
    model, t = dd.derive(FINE, modes=2), np.linspace(0, 3e-9, 601)
    drive = dd.Drive(-1.2e11, bx=dd.Table(t, 8e-3 * np.exp(-(((t - 0.2e-9) / 0.03e-9) ** 2))))
    run = dd.simulate(FINE, drive, duration=3e-9, initial=dd.modes(FINE, 1, s=0.5).m)
    start = run.table["x"][0], run.table["y"][0]
    with pytest.warns(dd.DDTEAWarning, match="modes=2|in-plane field"):
        without = misfit(dataclasses.replace(model, waves=None), run.track, start)
    print(with_them := misfit(model, run.track, start), without)
    assert with_them < 1.5 * 0.025 and without < 1.5 * 0.021
    # On an orbit the modes ring about as strongly as the solver's, but at 11 GHz for 9, so the misfit does not fall.
    mx = dd.observables(model, drive, dd.predict(model, drive, run.t, start=start))["mx"]
    high_pass = signal.butter(6, 5e9, "high", fs=1 / run.t[1], output="sos")
    ours, theirs = (np.std(signal.sosfilt(high_pass, values)[40:]) for values in (mx, run.table["mx"]))
    assert 0.5 < ours / theirs < 2
    ringing = dd.simulate(FINE, dd.Drive(bx=dd.Sine(0, 5e-3, 12e9)), duration=1e-9, s0=0.0, snapshot_spacing=0.2e-9)
    with pytest.warns(dd.DDTEAWarning, match="a coordinate is missing|modes=2|in-plane field|is poor"):
        assert dd.validate(dataclasses.replace(model, waves=None), ringing).outside_tangents > 0.5


@pytest.mark.slow
def test_the_default_sweep_teaches_the_reversal():
    device, signs = DEVICES["reversal"]
    drive, times = dd.load_drive(DATA / "oommf" / "reversal_track.csv")
    path = dd.predict(
        dd.extract(dd.simulate(device, **signs)), drive, times, start=(-32.933e-9, 11.721e-9), reversal=True
    )
    assert reversal_times(times, np.asarray(path.polarities)) == approx(OOMMFS_REVERSALS, abs=0.8e-9)


@pytest.mark.wide
@pytest.mark.quick_compilation
def test_the_mobility_and_its_divergence_are_the_same_by_scalars_and_by_matrices():
    equation = equation_of(dd.load_model(DATA / "pulse_v3.json"))
    q = list(np.array([0.3, -0.2, 0.01, 0.02, -0.01, 0.005]))
    noisy = dd.predict(dd.load_model(DATA / "pulse_v3.json"), 0.0, [0, 1e-10], temperature=3.0)
    assert noisy.status == dd.Status.OK and noisy.further["a1"][-1] != 0
    for by_scalars, by_matrices in zip(_by_scalars(equation, q, {}), _by_matrices(equation, q, {}), strict=True):
        assert np.ravel(by_matrices) == approx(np.ravel(by_scalars), abs=1e-9 * np.abs(np.array(by_scalars)).max())
