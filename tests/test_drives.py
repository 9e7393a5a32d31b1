import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import ddtea_jax as dd

T = np.linspace(-3e-9, 97e-9, 211) + 1e-13
SINE = dd.Sine(1.0, 2.0, 3e7, 0.4)
EXACT_SINE = 1 + 2 * np.sin(6e7 * np.pi * T + 0.4)


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        (dd.Constant(3), 3 + 0 * T),
        (SINE, EXACT_SINE),
        (dd.Triangle(1, 2, 3e7), 1 + 2 * scipy.signal.sawtooth(6e7 * np.pi * T + np.pi / 2, 0.5)),
        (dd.Ramp(1, 3, 50e-9), np.interp(T, [0, 50e-9], [1, 3])),
        (dd.Table([0, 1e-8, 4e-8], [1, 5, 2]), np.interp(T, [0, 1e-8, 4e-8], [1, 5, 2])),
        (dd.Table([0, 1e-8, 1e-8], [0, 1, 5]), np.where(T < 1e-8, np.maximum(T, 0) / 1e-8, 5)),
        (dd.Steps([0, 1e-8], [1, 5]), np.where(T < 1e-8, 1, 5)),
        (dd.Function(lambda t, rate: jnp.exp(-rate * t), (1e7,)), np.exp(-1e7 * T)),
        (4 - 2 * SINE + dd.Ramp(0, 1, 1e-7) - 1, 3 - 2 * EXACT_SINE + np.clip(T / 1e-7, 0, 1)),
        (
            dd.Sequence((2.0, 3e-8), (dd.Ramp(0, 1, 1e-8), 2e-8), (7, 1e-8)),
            np.select([T < 3e-8, T < 5e-8], [2, np.minimum(T / 1e-8 - 3, 1)], 7),
        ),
    ],
)
def test_values(waveform, expected):
    np.testing.assert_allclose(waveform(T), expected, atol=1e-13)


def test_batches_broadcast_as_arrays_do():
    offsets = np.array([[1.0], [2.0]])
    values = np.arange(6.0).reshape(3, 2)
    result = (dd.Constant(offsets) + dd.Steps([0, 1e-8], values))(T)
    np.testing.assert_array_equal(result, offsets[..., None] + values[:, (T >= 1e-8).astype(int)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dd.Table([0, 2e-9, 1e-9], [1, 2, 3]), "sort the times"),
        (lambda: dd.Steps([0, 1e-9], [1]), "one value for each time"),
        (lambda: dd.Ramp(0, 1, 100), "100 ns is 100e-9"),
        (lambda: dd.Sine(np.nan, 1, 1e6), "offset must be finite"),
        (lambda: dd.Sequence(SINE), "takes pairs"),
        (lambda: dd.Sine([1, 2], [1, 2, 3], 1e6)(T), "do not broadcast"),
        (lambda: dd.Function(np.sin)(T), "jax.numpy"),
        (lambda: dd.Constant("high"), "Expected a number"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(dd.DDTEAError, match=message):
        make()


def test_a_drive_prints_its_numbers():
    assert "Sine(offset=1.0, amplitude=2.0, frequency=30000000.0, phase=0.4)" in repr(dd.Drive(SINE, bx=1e-3))
