"""A strict stand-in for mumax+, backed by the JAX solver.

It has the real one's traps: a float32 clock, a run that ends early, a parser that takes over the command line, and an
exit of the whole process without a GPU. What the real one would get wrong in silence, it refuses. It has nothing that
the real one lacks, which the contract test checks.
"""

import argparse
import os

import jax
import jax.numpy as jnp
import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.llg import LLG, renormalize
from ddtea_jax.support.constants import CURRENT_UNIT, GAMMA
from ddtea_jax.support.numerics import rk4

argparse.ArgumentParser().parse_known_args()


class _Strict:
    def __setattr__(self, name, value):
        if not name.startswith("_") and not isinstance(getattr(type(self), name, None), property):
            raise AttributeError(f"{type(self).__name__} has no attribute {name}")
        super().__setattr__(name, value)


def _array(value, shape):
    if not isinstance(value, np.ndarray) or value.shape != shape or not value.flags.c_contiguous:
        raise ValueError(f"expected a C-contiguous array of shape {shape}")
    return value.copy()


class Grid(_Strict):
    def __init__(self, size):
        self._shape = tuple(size)[::-1]


class ScalarQuantity(_Strict):
    def __init__(self, function):
        self._function = function

    def eval(self):
        return self._function()


class Variable(ScalarQuantity):
    pass


class Parameter(_Strict):
    def __init__(self, shape):
        self._shape, self._terms = (3, *shape), []

    def add_time_term(self, term, mask=None):
        self._terms.append((term, np.ones(self._shape) if mask is None else _array(mask, self._shape)))

    def _at(self, t):
        return sum(
            (np.reshape(term(float(t)), (3, 1, 1, 1)) * mask for term, mask in self._terms), np.zeros(self._shape)
        )


@jax.jit
def _step(llg, m, fields, currents, dt):
    fields = [llg.layout.flatten(field) / llg.field_unit for field in fields]

    def rate(part, m):
        forcing = jnp.zeros(len(llg.columns), "float32").at[0].set(currents[int(2 * part)] / CURRENT_UNIT)
        return llg.rate(m, llg.with_applied(llg.demag_field(m) + fields[int(2 * part)], forcing), forcing)

    return renormalize(rk4(rate, m, dt / llg.time_unit))


class TimeSolver(_Strict):
    _time, _magnet, _rejects = np.float32(0), None, False

    @property
    def time(self):
        return float(self._time)

    @time.setter
    def time(self, time):
        self._time = np.float32(time)

    def run(self, duration):
        magnet = self._magnet
        stop = self._time + np.float32(duration)
        llg = magnet._equation()
        longest = np.float32(2 / llg.highest_frequency * llg.time_unit)
        m = llg.layout.flatten(magnet._m)
        self._rejects = not self._rejects  # every other run drops its last step, as if the error control had
        while self._time < stop:
            dt = min(longest, stop - self._time)
            if self._rejects and dt < longest:
                break
            stages = [self._time, self._time + dt / 2, self._time + dt]
            if stages[-1] == self._time:
                raise RuntimeError("the clock has stopped")
            currents = np.array([magnet._jcur._at(t)[2, 0, 0, 0] for t in stages], np.float32)
            m = _step(llg, m, [magnet._bias._at(t) for t in stages], currents, dt)
            self._time = stages[-1]
        magnet._m = np.asarray(llg.layout.unflatten(m))


class World(_Strict):
    def __init__(self, cellsize):
        self._cellsize = tuple(cellsize)
        self._timesolver = TimeSolver()

    timesolver = property(lambda self: self._timesolver)


def _setting(name):
    return property(lambda self: self._settings[name], lambda self, value: self._settings.update({name: value}))


class Ferromagnet(_Strict):
    def __init__(self, world, grid, name="", geometry=None):
        if os.environ.get("STANDIN_WITHOUT_GPU"):
            os._exit(35)
        mask = np.ones(grid._shape, bool) if geometry is None else _array(geometry, grid._shape)
        self._grid = dd.Grid(mask, world._cellsize)
        self._clock = world.timesolver
        self._settings = {}
        self._llg = None
        self._jcur = Parameter(grid._shape)
        self._bias = Parameter(grid._shape)
        world.timesolver._magnet = self

    jcur = property(lambda self: self._jcur)
    bias_magnetic_field = property(lambda self: self._bias)
    exchange_energy = property(lambda self: ScalarQuantity(lambda: self._energies()[0]))
    demag_energy = property(lambda self: ScalarQuantity(lambda: self._energies()[1]))
    anisotropy_energy = property(lambda self: ScalarQuantity(lambda: self._energies()[2]))
    zeeman_energy = property(lambda self: ScalarQuantity(lambda: self._energies()[3]))

    @property
    def magnetization(self):
        return Variable(lambda: self._m.copy())

    @magnetization.setter
    def magnetization(self, value):
        self._m = _array(value, (3, *self._grid.mask.shape)) * self._grid.mask

    def _equation(self):
        given = self._settings  # a setting that was left to its default is a KeyError
        if given["enable_zhang_li_torque"] or not given["enable_slonczewski_torque"] or given["gamma"] != GAMMA:
            raise RuntimeError("this would not be Slonczewski's torque")
        names = {"saturation_magnetization": "msat", "exchange_stiffness": "aex", "anisotropy": "ku1"}
        arrays = {
            name: _array(given[key], (1, *self._grid.mask.shape)) for name, key in names.items() if np.ndim(given[key])
        }
        self._llg = self._llg or LLG(
            dd.Device(
                radius=1e-7,
                thickness=given["free_layer_thickness"],
                saturation_magnetization=float(np.mean(given["msat"])),
                exchange_stiffness=float(np.mean(given["aex"])),
                damping=given["alpha"],
                spin_polarization=given["pol"],
                cells=self._grid.cells,
                polarizer=given["fixed_layer"],
                fixed_layer="top" if given["fixed_layer_on_top"] else "bottom",
                anisotropy=float(np.mean(given["ku1"])),
                variations={name: values[0, 0] / values.mean() for name, values in arrays.items()},
                anisotropy_axis=given["anisU"],
                slonczewski_lambda=given["Lambda"],
                epsilon_prime=given["epsilon_prime"],
            ),
            self._grid,
        )
        return self._llg

    def _energies(self):
        llg = self._equation()
        m = llg.layout.flatten(self._m)
        *internal, _ = np.asarray(_internal_energies(llg, m), float) * llg.energy_unit
        moment = self._settings["msat"] * self._grid.cell_volume
        return *internal, -np.sum(moment * self._m * self._bias._at(self._clock.time))


_internal_energies = jax.jit(lambda llg, m: llg.energies(m, llg.demag_field(m), np.zeros(len(llg.columns), np.float32)))

for _name in (
    *("msat", "aex", "alpha", "gamma", "pol", "Lambda", "epsilon_prime", "fixed_layer", "fixed_layer_on_top"),
    *("free_layer_thickness", "enable_zhang_li_torque", "enable_slonczewski_torque", "ku1", "anisU"),
):
    setattr(Ferromagnet, _name, _setting(_name))
