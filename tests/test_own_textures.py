"""Users' textures with a position and a further coordinate, and subclasses that measure more than their parents."""

import equinox as eqx
import jax
import numpy as np
import pytest

import ddtea_jax as dd
from ddtea_jax.devices.layout import Layout
from ddtea_jax.textures.texture import first_guess, widths

from .conftest import SMALL, approx

DOT = dd.Device(
    radius=30e-9,
    thickness=1e-9,
    cells=(24, 24, 1),
    saturation_magnetization=5.8e5,
    exchange_stiffness=1.5e-11,
    anisotropy=7e5,
    dmi=3e-3,
    damping=0.1,
    oersted=False,
)


class SizedSkyrmion(dd.Skyrmion):
    name = "sized skyrmion"
    coordinates = (*dd.Skyrmion.coordinates, dd.Coordinate("radius"))
    observables = ()
    radii: tuple = (0.21, 0.33)

    def guess(self, device, cells, q, signs):
        moved = eqx.tree_at(lambda cells: cells.positions, cells, cells.positions - q[:2, None, None])
        return dd.BreathingSkyrmion().guess(device, moved, (q[2], 0), signs)

    def measure(self, device, cells, m):
        return (*super().measure(device, cells, m), *super().observe(device, cells, m))

    def observe(self, device, cells, m):
        return ()

    def limits(self, device):
        return [*dd.Skyrmion().limits(device), self.radii]


class VortexWithMz(dd.Vortex):
    name = "vortex with mz"
    observables = (dd.Coordinate("core", "1"),)

    def observe(self, device, cells, m):
        return (cells.mean(m[2]),)


def test_a_guess_may_ignore_a_coordinate():
    class Centred(dd.Skyrmion):
        def guess(self, device, cells, q, signs):
            return super().guess(device, cells, (q[0], 0), signs)

    cells = Layout.of(DOT, DOT.grid, float)
    along_x, along_y = widths(Centred(), DOT, cells)
    assert along_x == widths(dd.Skyrmion(), DOT, cells)[0] and along_x / 2 < along_y < 2 * along_x


@pytest.mark.quick_compilation
def test_a_vortex_is_measured_under_jit_and_a_subclass_has_its_columns():
    cells, texture = Layout.of(SMALL, SMALL.grid, float), VortexWithMz()
    m = first_guess(texture, SMALL, cells, [0.3, -0.2], {"polarity": 1, "chirality": -1})
    plain = dd.Vortex().locate(m, SMALL, cells, SMALL.grid)
    measured = jax.jit(texture.measure)(SMALL, cells, m)
    assert np.array(measured) * SMALL.radius == approx([plain["x"], plain["y"]])
    assert measured == approx([0.3, -0.2], abs=0.02)
    columns = texture.locate(m, SMALL, cells, SMALL.grid)
    assert columns["core"] == approx(cells.mean(m[2])) and columns["x"] == approx(plain["x"])
    assert columns["chirality"] == -1


def test_an_inherited_observable_that_is_also_a_coordinate_is_named():
    class Twice(dd.Skyrmion):
        coordinates = SizedSkyrmion.coordinates

    with pytest.raises(dd.DDTEAError, match=r"'radius' twice.*which a subclass inherits"):
        Twice()


@pytest.mark.slow
def test_a_position_with_a_further_coordinate_gyrates_as_the_solver_does(tmp_path, ddtea):
    """The states by the rim, which no spline follows, would put the frequency 18 % off."""
    texture = SizedSkyrmion()
    dd.save_model(dd.derive(DOT, texture=texture, polarity=-1), tmp_path / "model.json")
    model = dd.load_model(tmp_path / "model.json")
    lowest = dd.modes(DOT, texture=dd.Skyrmion(), polarity=-1).frequency[0]
    assert model.steady_state(dd.Drive()).frequency == approx(abs(lowest), rel=0.02)

    drive = dd.Drive(bx=dd.Sine(0, 10e-3, 1e9))
    run = dd.simulate(DOT, drive, duration=3e-9, texture=texture, polarity=-1)
    assert dd.validate(model, run, skip=0).errors["x"] < 0.05 * np.ptp(run.table["x"])

    (tmp_path / "drive.csv").write_text("t (ns),Bx (mT)\n0,0\n1,0\n")
    options = "--drive", tmp_path / "drive.csv", "--start=2e-9,0,8.5e-9", "-o", tmp_path / "track.csv"
    assert ddtea("predict", tmp_path / "model.json", *options)[0] == 0
    first = np.genfromtxt(tmp_path / "track.csv", delimiter=",", skip_header=1)[0]
    assert np.isclose(first, 8.5e-9, rtol=1e-6, atol=0).any()


@pytest.mark.slow
def test_limits_that_miss_the_equilibrium_are_blamed():
    with pytest.raises(dd.DDTEAError, match="lowest at a limit of its coordinate radius"):
        dd.derive(DOT, texture=SizedSkyrmion(radii=(0.32, 0.45)), polarity=-1)
