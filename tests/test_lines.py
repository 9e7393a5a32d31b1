"""The fit of a line, against SciPy's and against the truth."""

import numpy as np
import pytest
import scipy.ndimage
from scipy.optimize import curve_fit

import ddtea_jax as dd
from ddtea_jax.io.laboratory.spectra import Spectrum

from .conftest import approx

CENTRE, WIDTH, POWER = 3e9, 2e6, 1e-9
HEIGHT = 2 * POWER / (np.pi * WIDTH)


def lorentzian(f, centre, width=WIDTH, power=POWER):
    return 2 * power / (np.pi * width) / (1 + 4 * ((f - centre) / width) ** 2)


def in_decibels(rng, size, spread=0.3):
    return 10 ** (spread * rng.standard_normal(size) / 10)


def one_line(span, decibels, rng, noise=in_decibels):
    """In a span of so many widths, with 20 points to a width."""
    f = CENTRE + WIDTH * span * np.linspace(-0.6, 0.4, 20 * span + 1)
    return Spectrum(-6e-3, f, (lorentzian(f, CENTRE) + HEIGHT / 10 ** (decibels / 10)) * noise(rng, f.size))


def deviations(peaks):
    """From the truth, in the stated errors."""
    truths = {"frequency": CENTRE, "linewidth": WIDTH, "power": POWER}
    return [(getattr(peaks, name)[0] - truth) / getattr(peaks, f"{name}_error")[0] for name, truth in truths.items()]


@pytest.mark.parametrize("decibels", [6, 15, 25, 40])
@pytest.mark.parametrize("span", [10, 20, 50, 200, 1000])
def test_the_line_is_scipys_in_any_span_and_at_any_height(span, decibels):
    spectrum = one_line(span, decibels, np.random.default_rng([span, decibels]))

    def level(x, centre, width, power, floor):
        return np.log(lorentzian(x, centre, width, power) + floor * 10 ** (-decibels / 10))

    x, measured = (spectrum.frequency - CENTRE) / WIDTH, np.log(spectrum.density * WIDTH / POWER)
    _, width, power, _ = curve_fit(level, x, measured, [0, 1, 1, 1])[0]
    peaks = dd.find_peaks([spectrum])
    assert abs(peaks.linewidth[0] - width * WIDTH) < 2 * peaks.linewidth_error[0]
    assert abs(peaks.power[0] - power * POWER) < 2 * peaks.power_error[0]
    assert np.abs(deviations(peaks)).max() < 3.5
    if decibels >= 15:
        assert peaks.linewidth == approx([WIDTH], rel=0.05) and peaks.power == approx([POWER], rel=0.07)


NOISES = {
    "0.3 dB": in_decibels,
    "1 dB": lambda rng, size: in_decibels(rng, size, 1.0),
    "4 sweeps averaged as power": lambda rng, size: rng.gamma(4, 1 / 4, size),
    "5 points in a bandwidth": lambda rng, size: scipy.ndimage.uniform_filter1d(rng.gamma(8, 1 / 8, size), 5),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_stated_errors_are_the_scatter_about_the_truth(noise):
    rng = np.random.default_rng(0)
    spectra = [one_line(span, decibels, rng, NOISES[noise]) for span in (10, 50) for decibels in (15, 25, 40) * 6]
    found = np.array([deviations(dd.find_peaks([one])) for one in spectra])
    assert np.sqrt(np.mean(found**2, axis=0)) == approx([1, 1, 1], abs=0.35)


def test_a_sloping_floor_and_a_subtracted_background_leave_the_line_as_it_is():
    rng, f = np.random.default_rng(0), np.linspace(2.95e9, 3.03e9, 1601)
    floor = HEIGHT / 30 * np.linspace(1.6, 0.4, f.size)
    sloping = (lorentzian(f, CENTRE) + floor) * in_decibels(rng, f.size)
    for density in (sloping, sloping - floor):
        peaks = dd.find_peaks([Spectrum(-6e-3, f, density)])
        assert peaks.linewidth == approx([WIDTH], rel=0.03) and peaks.power == approx([POWER], rel=0.03)


def sweep(centres, *spurs):
    """Each spur has a frequency for each current, or NaN, and the shape of a Gaussian filter."""
    rng, f = np.random.default_rng(0), np.arange(380e6, 480e6, 0.125e6)
    for k, centre in enumerate(centres):
        density = HEIGHT / 300 + np.nan_to_num(lorentzian(f, centre))
        for spur in spurs:
            density += np.nan_to_num(30 * HEIGHT * 0.5 ** (4 * ((f - spur[k]) / 0.5e6) ** 2))
        yield Spectrum(-6e-3 - 0.25e-3 * k, f, density * in_decibels(rng, f.size))


@pytest.mark.parametrize("spurs", [[], [445e6]])
@pytest.mark.parametrize("rise", [4.5e6, 1e6])
def test_the_lines_on_a_flat_top_are_no_spur(rise, spurs):
    centres = 430e6 - rise * np.linspace(-1, 1, 13) ** 2
    peaks = dd.find_peaks(list(sweep(centres, *([spur] * 13 for spur in spurs))))
    assert peaks.frequency == approx(centres, abs=0.1e6) and peaks.spurs == approx(spurs)
    assert peaks.linewidth == approx([WIDTH] * 13, rel=0.05) and peaks.power == approx([POWER] * 13, rel=0.07)


@pytest.mark.parametrize("spur", [np.linspace(459.85e6, 460.15e6, 13), np.resize([460e6, np.nan], 13)])
def test_a_spur_that_drifts_or_comes_and_goes_is_left_out(spur):
    centres = np.r_[np.nan, np.linspace(400e6, 440e6, 12)]
    peaks = dd.find_peaks(list(sweep(centres, spur)))
    assert peaks.frequency == approx(centres[1:], abs=0.1e6) and peaks.spurs == approx([460e6])


def test_noise_and_a_spur_are_no_line():
    with pytest.raises(dd.DDTEAError, match=r"None of the 6 spectra.*460 MHz do not move"):
        dd.find_peaks(list(sweep([np.nan] * 6, [460e6] * 6)))


def test_a_line_of_another_shape_is_kept_with_a_warning():
    f = np.linspace(380e6, 480e6, 1001)
    gaussian = HEIGHT * (1e-3 + 0.5 ** (4 * ((f - 430e6) / WIDTH) ** 2)) * in_decibels(np.random.default_rng(0), f.size)
    with pytest.warns(dd.DDTEAWarning, match="No Lorentzian fits the line at -6 mA"):
        assert dd.find_peaks([Spectrum(-6e-3, f, gaussian)]).frequency == approx([430e6], abs=0.2e6)


def test_a_broad_hump_of_the_floor_hides_no_line():
    rng, f, centres = np.random.default_rng(0), np.linspace(200e6, 800e6, 6001), np.linspace(470e6, 520e6, 6)
    floor = HEIGHT / 1000 * (1 + 9 * np.exp(-(((f - 500e6) / 40e6) ** 2)))
    spectra = [Spectrum(k, f, (floor + lorentzian(f, f0)) * in_decibels(rng, f.size)) for k, f0 in enumerate(centres)]
    peaks = dd.find_peaks(spectra)
    assert peaks.frequency == approx(centres, abs=0.1e6) and peaks.linewidth == approx([WIDTH] * 6, rel=0.05)


def test_a_strong_line_is_no_harmonic_of_a_broad_hump_and_no_spur_beside_a_faint_mode():
    rng, f, centres = np.random.default_rng(0), np.arange(20e6, 600e6, 0.25e6), np.linspace(429e6, 431e6, 6)
    others = [lorentzian(f, 100e6 + 9e6 * k, 30e6, POWER / 20) for k in range(6)]
    densities = [
        HEIGHT / 3000 + lorentzian(f, centre, 6e6) + other for centre, other in zip(centres, others, strict=True)
    ]
    peaks = dd.find_peaks([Spectrum(k, f, one * in_decibels(rng, f.size)) for k, one in enumerate(densities)])
    assert peaks.frequency == approx(centres, abs=0.2e6)


def test_a_faint_subharmonic_that_displaces_the_line_gives_a_warning():
    f = np.arange(150e6, 480e6, 0.25e6)
    density = HEIGHT / 1e4 + lorentzian(f, 430e6) + lorentzian(f, 215e6, power=POWER / 300)
    with pytest.warns(dd.DDTEAWarning, match="At -6 mA a far stronger line is left out"):
        dd.find_peaks([Spectrum(-6e-3, f, density * in_decibels(np.random.default_rng(0), f.size))])


def test_a_line_at_the_end_of_the_span_is_not_replaced_by_a_faint_one_in_silence():
    f = np.arange(380e6, 480e6, 0.25e6)
    density = HEIGHT / 1e4 + lorentzian(f, 480e6) + lorentzian(f, 400e6, power=POWER / 100)
    with pytest.warns(dd.DDTEAWarning, match="at an end of the span"):
        dd.find_peaks([Spectrum(-6e-3, f, density * in_decibels(np.random.default_rng(0), f.size))])


def test_sidebands_that_meet_the_next_currents_line_do_not_make_it_a_spur():
    rng, f, centres = np.random.default_rng(0), np.arange(320e6, 440e6, 0.25e6), np.linspace(340e6, 420e6, 9)
    combs = [
        sum(share * lorentzian(f, f0 + step) for step, share in ((-1e7, 0.3), (0, 1), (1e7, 0.3))) for f0 in centres
    ]
    spectra = [Spectrum(k, f, (HEIGHT / 1e3 + one) * in_decibels(rng, f.size)) for k, one in enumerate(combs)]
    assert dd.find_peaks(spectra).frequency == approx(centres, abs=0.1e6)
