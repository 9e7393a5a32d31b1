"""`derive_family`: the members of a family, derived on all devices."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax

from ..devices.device import Device
from ..support.errors import DDTEAError, require, require_choice, require_kind
from ..support.progress import progress_bar
from ..textures.texture import Texture
from ..textures.vortex import Vortex
from ..thiele.family import PARAMETERS, Family, chebyshev_nodes
from ..thiele.model import Model
from .derive import derive, require_derivable


def derive_family(
    device: Device,
    *,
    members: int = 5,
    polarity: int = 1,
    chirality: int = -1,
    progress: bool = True,
    texture: Texture | None = None,
    **ranges: tuple[float, float],
) -> Family:
    """Derive models over ranges of a device's numbers, to interpolate between them.

    All members have the device's number of cells, so that mesh must resolve the core in each. They are spread over
    `jax.devices()`.

    Args:
        members: how many to derive along each range. The cost grows as this to the power of the number of ranges.
        ranges: (low, high) in SI units for any of radius, thickness, saturation_magnetization, exchange_stiffness,
            anisotropy, dmi and bias_field, which here is Bz.

    Returns:
        A `Family`.

    Example:
        >>> family = dd.derive_family(dd.Device.feb_junction(), bias_field=(0.2, 0.5))  # doctest: +SKIP
        >>> slope = jax.grad(lambda bz: family(bias_field=bz).steady_state(0.0).frequency)(0.3)  # doctest: +SKIP
    """
    require_kind("device", device, Device)
    require("members", members, "a whole number from 2 to 12", lambda n: (n >= 2) & (n <= 12) & (n % 1 == 0))
    if not ranges:
        raise DDTEAError(f"Give a range (low, high) for at least one of {', '.join(PARAMETERS)}.")
    for name, ends in ranges.items():
        require_choice("parameter", name, PARAMETERS)
        if name == "radius" and device.shape != "disc":
            raise DDTEAError(f"The radius of the shape {device.shape!r} follows from its size, so it cannot vary.")
        require(name, ends, "a range (low, high)", lambda ends: ends.shape == (2,) and ends[0] < ends[1])
    nodes = tuple((name, chebyshev_nodes(*ends, int(members))) for name, ends in ranges.items())

    def member(values: tuple[float, ...]) -> Device:
        changes: dict[str, object] = dict(zip(ranges, values, strict=True))
        if "bias_field" in changes:
            changes["bias_field"] = (*device.bias_field[:2], changes["bias_field"])
        changed = device.replace(**changes)
        require_derivable(changed, texture or Vortex())
        return changed

    wanted = [member(values) for values in itertools.product(*dict(nodes).values())]
    processors = jax.local_devices()

    def work(number: int) -> Model:
        with jax.default_device(processors[number % len(processors)]):
            return derive(wanted[number], polarity=polarity, chirality=chirality, progress=False, texture=texture)

    models = []
    with ThreadPoolExecutor(len(processors)) as pool, progress_bar("Deriving", len(wanted), progress) as update:
        for model in pool.map(work, range(len(wanted))):
            models.append(model)
            update(len(models))
    if not all(a.expansion.interpolates_with(b.expansion) for a, b in itertools.combinations(models, 2)):
        raise DDTEAError(
            "The members' valid regions differ too much to interpolate between them: they need other lattices or "
            "another kind of edge. Narrow the ranges."
        )
    return Family(nodes, tuple(models))
