"""A solve's result in SI units, and what it met on its way. Under a transformation only the status tells that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..drives.drive import Drive, functions_in
from ..drives.waveforms import SHARP_PERIOD
from ..support.arrays import Floats, Scalar
from ..support.constants import TIME_UNIT
from ..support.errors import DDTEAError, is_traced, warn
from ..textures.texture import Coordinate
from ..thiele.model import Model, signs_of
from ..thiele.status import Status, warn_unless_ok
from .system import Path
from .trajectory import Trajectory


class Labels(NamedTuple):
    """What a path needs of its dot. `scales` take the model's coordinates, by name, to SI units."""

    radius: Scalar
    polarity: Scalar
    chirality: Scalar
    scales: tuple[tuple[str, Scalar], ...] = ()

    @classmethod
    def of(cls, model: Model) -> "Labels":
        signs = signs_of(model)
        scales = tuple((one.name, one.scale(model.device)) for one in model.coordinates)
        return cls(model.device.radius, signs["polarity"], signs["chirality"], scales)


class Result(NamedTuple):
    """The fields of a `Trajectory`, and what is needed to report on it.

    Attributes:
        voltage: the load's, for a network with a circuit.
        drive_period: the shortest that the drive has, in s.
    """

    s: Array | None
    phi: Array | None
    frequency: Array | None
    further: dict[str, Array]
    status: Array
    end_time: Array
    radius: Array
    polarity: Array
    chirality: Array
    polarities: Array | None
    voltage: Array | None
    starts_outside: Array
    t: Floats | None = None
    drive_period: Array | None = None

    @classmethod
    def of(cls, path: Path, labels: Labels) -> "Result":
        s, phi, omega = path.position or (None, None, None)
        scales = labels.scales[len(labels.scales) - len(path.further) :]
        return cls(
            s=s,
            phi=phi,
            frequency=None if omega is None else omega * (1 / (2 * math.pi * TIME_UNIT)),
            further={name: jnp.asarray(q) * scale for (name, scale), q in zip(scales, path.further, strict=False)},
            status=path.status,
            end_time=path.end_time * TIME_UNIT,
            radius=jnp.asarray(labels.radius, float),
            polarity=jnp.asarray(labels.polarity),
            chirality=jnp.asarray(labels.chirality),
            polarities=None if path.sides is None else path.sides * labels.polarity,
            voltage=path.voltage,
            starts_outside=path.starts_outside,
        )

    def trajectory(self, coordinates: Sequence[Coordinate] = ()) -> Trajectory:
        shared = {name: getattr(self, name) for name in self._fields if name in Trajectory.__dataclass_fields__}
        return Trajectory(**shared, units=tuple((one.name, one.unit) for one in coordinates))

    def report(self, drive: Drive) -> None:
        """Raise an error if there is no path at all, and warn if it is doubtful or ends early."""
        if is_traced((self.status, self.end_time, self.drive_period)):
            return
        if np.all(np.asarray(self.starts_outside)):
            raise DDTEAError(
                "The start lies outside the region that the model's data cover. Start nearer to where the texture "
                "rests, as start='rest' does. Lengths in `start` are in metres."
            )
        self._require_a_finite_row()
        self._warn_of_a_sharp_function(drive)
        warn_unless_ok(self.status, self.end_time)

    def _require_a_finite_row(self) -> None:
        if np.any(np.asarray(self.status) == Status.OK):
            return
        if not any(np.isfinite(column).any() for column in jax.tree.leaves((self.s, self.further))):
            raise DDTEAError(
                "The prediction has no finite row: the equation gives NaN at its very start. Check that the drive is "
                "finite at the first time, and give the texture's coordinates as `start`."
            )

    def _warn_of_a_sharp_function(self, drive: Drive) -> None:
        for function in functions_in(drive):
            if np.isclose(np.asarray(self.drive_period), SHARP_PERIOD * function.resolution, atol=0).any():
                warn(
                    f"The drive's function has a feature shorter than its resolution of "
                    f"{np.max(function.resolution):.3g} s, so the steps were made very short. Give "
                    "Function(..., resolution=...), and its jumps as `breaks`."
                )
                return
