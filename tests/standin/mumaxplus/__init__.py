"""A strict stand-in for mumax+, backed by the JAX solver.

It has the real one's traps: a float32 clock, a run that ends early, a parser that takes over the command line, and an
exit of the whole process without a GPU. What the real one would get wrong in silence, it refuses. It has nothing that
the real one lacks, which the contract test checks.
"""

import argparse
import dataclasses
import os

import equinox as eqx
import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.drives.inputs import INPUTS
from ddtea_jax.micromagnetics.llg import LLG, renormalize
from ddtea_jax.support.constants import CURRENT_UNIT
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
    def __init__(self, shape, components=3):
        self._shape, self._terms, self._value = (components, *shape), [], 0.0

    def set(self, value):
        self._terms, self._value = [], _array(value, self._shape) if np.ndim(value) > 1 else value

    def add_time_term(self, term, mask=None):
        self._terms.append((term, np.ones(self._shape) if mask is None else _array(mask, self._shape)))

    def _at(self, t):
        static = np.zeros(self._shape) + self._value
        return sum((np.reshape(term(float(t)), (-1, 1, 1, 1)) * mask for term, mask in self._terms), static)


class DmiTensor(_Strict):
    def __init__(self, shape):
        self._xxz, self._yyz = Parameter(shape, 1), Parameter(shape, 1)

    def set_interfacial_dmi(self, value):
        self._xxz.set(value)
        self._yyz.set(value)

    xxz = property(lambda self: self._xxz)
    yyz = property(lambda self: self._yyz)


@jax.jit
def _step(llg, m, stages, dt):
    """Each stage has the applied field in tesla, the fixed layer, the current through it, and the other inputs."""

    def rate(part, m):
        field, p, jz, forcing = stages[int(2 * part)]
        field, p, jz = (llg.layout.flatten(own) for own in (field, p, jz))
        torque, *field_like = llg.input_fields["J"]
        pushes = [dataclasses.replace(torque, polarizer=tuple(p), strength=torque.strength * jz)]
        pushes += [dataclasses.replace(own, value=tuple(own.value[2] * jz[None] * p)) for own in field_like]
        own = eqx.tree_at(lambda llg: llg.input_fields["J"], llg, tuple(pushes))
        return own.rate(m, own.with_applied(own.demag_field(m) + field / llg.field_unit, forcing), forcing)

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
            m = _step(llg, m, [magnet._stage(t) for t in stages], dt)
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
        self._jcur, self._bias, self._fixed_layer = (Parameter(grid._shape) for _ in range(3))
        self._ku1, self._dmi = Parameter(grid._shape, 1), DmiTensor(grid._shape)
        world.timesolver._magnet = self

    dmi_tensor = property(lambda self: self._dmi)
    fixed_layer = property(lambda self: self._fixed_layer, lambda self, value: self._fixed_layer.set(value))
    ku1 = property(lambda self: self._ku1, lambda self, value: self._ku1.set(value))
    dmi_energy = property(lambda self: ScalarQuantity(lambda: self._energies()[4]))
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
        if given["enable_zhang_li_torque"] == given["enable_slonczewski_torque"]:
            raise RuntimeError("only one torque would act")
        if self._dmi.xxz._at(0).any() and not given["enable_openbc"]:
            raise RuntimeError("the edges would be another's")
        given["ku1"] = self._ku1._value
        names = {"saturation_magnetization": "msat", "exchange_stiffness": "aex", "anisotropy": "ku1"}
        arrays = {
            name: _array(given[key], (1, *self._grid.mask.shape)) for name, key in names.items() if np.ndim(given[key])
        }
        self._llg = self._llg or LLG(
            dd.Device(
                radius=1e-7,
                thickness=self._grid.cell_size[2] * self._grid.cells[2],
                free_layer_thickness=given["free_layer_thickness"],
                gamma=given["gamma"],
                nonadiabaticity=given["xi"],
                dmi=float(self._dmi.xxz._value),
                saturation_magnetization=float(np.mean(given["msat"])),
                exchange_stiffness=float(np.mean(given["aex"])),
                damping=given["alpha"],
                spin_polarization=given["pol"],
                cells=self._grid.cells,
                fixed_layer="top" if given["fixed_layer_on_top"] else "bottom",
                anisotropy=float(np.mean(given["ku1"])),
                variations={name: values[0, 0] / values.mean() for name, values in arrays.items()},
                anisotropy_axis=given["anisU"],
                slonczewski_lambda=given["Lambda"],
                epsilon_prime=given["epsilon_prime"],
            ),
            self._grid,
            ("J", "Jx", "Jy", "K", "D"),
        )
        return self._llg

    def _stage(self, t):
        j, p = self._jcur._at(t) / CURRENT_UNIT, self._fixed_layer._at(t)
        drifts = self._settings["enable_zhang_li_torque"]
        if not np.array_equal(self._dmi.xxz._at(t), self._dmi.yyz._at(t)) or (drifts and j[2].any()):
            raise RuntimeError("this is no interfacial DMI, or no current in the plane")
        changes = {"K": self._ku1, "D": self._dmi.xxz}
        forcing = {name: np.mean(own._at(t) - own._value) / INPUTS[name].scale for name, own in changes.items()}
        forcing |= {"J": 1.0 - drifts, "Jx": drifts * j[0].mean(), "Jy": drifts * j[1].mean()}
        p = p / np.maximum(np.linalg.norm(p, axis=0), 1e-30)
        return self._bias._at(t), p, j[2], {name: np.float32(value) for name, value in forcing.items()}

    def _energies(self):
        llg = self._equation()
        m = llg.layout.flatten(self._m)
        forcing = self._stage(self._clock.time)[-1]
        *internal, _, dmi = np.asarray(_internal_energies(llg, m, forcing), float) * llg.energy_unit
        moment = self._settings["msat"] * self._grid.cell_volume
        return *internal, -np.sum(moment * self._m * self._bias._at(self._clock.time)), dmi


_internal_energies = jax.jit(lambda llg, m, forcing: llg.energies(m, llg.demag_field(m), forcing))

for _name in (
    *("msat", "aex", "alpha", "gamma", "pol", "Lambda", "epsilon_prime", "xi", "fixed_layer_on_top"),
    *("free_layer_thickness", "enable_zhang_li_torque", "enable_slonczewski_torque", "enable_openbc", "anisU"),
):
    setattr(Ferromagnet, _name, _setting(_name))
