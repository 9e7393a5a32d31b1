import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.micromagnetics.backend import Frames
from ddtea_jax.micromagnetics.recorder import Recorder
from ddtea_jax.textures.vortex import two_vortex_ansatz

from .conftest import approx

DEVICE = dd.Device.permalloy_disc(cells=(50, 50, 2))
GRID = DEVICE.grid
Z = (GRID.positions[0] + 1j * GRID.positions[1]) / DEVICE.radius


def vortex(position, polarity=1, chirality=1):
    return two_vortex_ansatz(DEVICE, GRID, position, polarity, chirality)


def texture(angle, mz):
    return np.stack([np.sqrt(1 - mz**2) * np.cos(angle), np.sqrt(1 - mz**2) * np.sin(angle), mz]) * GRID.mask


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("chirality", [1, -1])
def test_the_grid_does_not_bias_the_position(polarity, chirality):
    rng = np.random.default_rng(0)
    positions = np.append(rng.uniform(0, 0.8, 60) * np.exp(2j * np.pi * rng.random(60)), [0, 0.02 + 0.02j, 0.04])
    core = dd.track_core(np.stack([vortex(z, polarity, chirality) for z in positions]), GRID)
    assert np.abs(core.x + 1j * core.y - positions * DEVICE.radius).max() < 0.02 * GRID.cell_size[0]
    assert np.all(core.polarity == polarity) and np.all(core.chirality == chirality)


def test_all_layers_count():
    tilted = np.stack([vortex(0.30)[:, 0], vortex(0.31)[:, 1]], axis=1)
    assert dd.track_core(tilted, GRID).x == approx(30.5e-9, abs=0.05e-9)


def test_it_knows_when_the_core_is_lost():
    cores = np.exp(-(np.min(np.abs(Z[..., None] - [0, 0.3, 0.5]), axis=-1) ** 2) / 0.07**2)
    cases = [
        (texture(0 * Z.real, 0 * Z.real), dd.CoreStatus.NO_VORTEX),
        (texture(np.angle(1j * Z), np.tanh((0.4 - np.abs(Z)) / 0.1)), dd.CoreStatus.NO_VORTEX),  # a skyrmion
        (texture(-np.angle(Z), np.exp(-(np.abs(Z / 0.07) ** 2))), dd.CoreStatus.NO_VORTEX),  # an antivortex
        (texture(np.angle(1j * Z * (Z - 0.5) / (Z - 0.3)), cores), dd.CoreStatus.SEVERAL_CORES),
        (vortex(0.95), dd.CoreStatus.AT_EDGE),
    ]
    core = dd.track_core(np.stack([m for m, _ in cases]), GRID)
    assert core.status.tolist() == [status for _, status in cases]
    assert np.isnan(core.x).all() and not core.polarity.any()


@pytest.mark.parametrize(
    ("last", "ending"), [(vortex(0.5, -1), "core reversal"), (vortex(1.5), "expulsion"), (vortex(0.31), None)]
)
def test_the_recorder_names_the_ending_and_keeps_one_snapshot_per_square(last, ending):
    recorder = Recorder(dd.Device.permalloy_disc(), GRID, dd.Vortex(), 2e-9)
    frames = np.stack([vortex(0.305 + 0.01j), vortex(0.315 + 0.01j), vortex(0.33 + 0.01j), vortex(1.5), last])
    chunk = recorder.record(np.array([0, 1, 2, 3, 200]) * 1e-11, {}, Frames(frames, np.zeros((5, 5))))
    assert recorder.event == ending
    assert chunk.snapshot_rows.tolist()[:2] == [0, 2] and len(chunk.snapshots) <= 2 + (ending is None)
