"""Several oscillators, coupled by their stray fields, by a circuit, or by both."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import Device, outline
from ..dynamics.result import Labels
from ..support.arrays import Floats, Scalar
from ..support.batching import Tree, batch_shape, numbers, stacked
from ..support.constants import CURRENT_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_choice, require_kind, warn
from ..textures.texture import require_position
from ..thiele.equation import Equation
from ..thiele.model import Model, equation_of, input_ranges, prepared
from ..thiele.ranges import InputRanges
from .dipolar import Dipolar
from .junction import Junction, require_junction
from .pairs import Dot


class Circuit(eqx.Module):
    """The junctions in series or in parallel with a load, behind a bias tee.

    Each junction carries its own drive. On top of that flows the current that their changes of resistance send round
    the circuit. Feedback adds the current gain · δV(t − delay)/load to the load's node, where δV is the load's voltage.

    Attributes:
        connection: "series" or "parallel".
        load: in Ω.
        gain, delay: of the feedback; the delay is in s, and zero for none.
    """

    connection: str = eqx.field(static=True)
    load: Scalar = numbers(default=50.0)
    gain: Scalar = numbers(default=0.0, kw_only=True)
    delay: float = eqx.field(static=True, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("connection", self.connection, ("series", "parallel"))
        require("load", self.load, "one positive resistance in ohms", lambda z: (z > 0) & (z.ndim == 0))
        require("gain", self.gain, "one number", lambda g: g.ndim == 0)
        require("delay", self.delay, "in seconds, at most 1e-5", lambda t: (t >= 0) & (t <= 1e-5))
        if not is_traced(self.gain) and self.gain and not self.delay:
            raise DDTEAError("Feedback needs a delay, in seconds.")

    def solve(self, source: Array, ohms: Array, echo: Scalar) -> tuple[Float[Array, " dots"], Array]:
        """Each junction's extra current in A, and δV, from their I δR in V and the delayed δV."""
        injected = jnp.asarray(self.gain * echo / self.load)
        if self.connection == "series":
            amperes = (injected * self.load - source.sum()) / (self.load + ohms.sum())
            return jnp.broadcast_to(amperes, ohms.shape), (injected - amperes) * self.load
        volts = (injected + jnp.sum(source / ohms)) / (1 / self.load + jnp.sum(1 / ohms))
        return (volts - source) / ohms, volts


class Members(NamedTuple):
    """The dots of a network. Those whose equations have the same terms are one batch.

    Attributes:
        places: for each batch, which dots it holds.
        labels: each dot's radius and signs.
    """

    equations: tuple[Equation, ...]
    places: tuple[np.ndarray, ...]
    junctions: Junction
    labels: Labels
    s_max: Floats


class Network(eqx.Module):
    """Dots in one plane, each with its own model. `predict_network` drives them.

    The coupling is the magnetostatic energy between the dots' manifolds, with what each gains by deforming in the
    others' field, and the Oersted field of each current on the other dots. It has no fitted constant.

    Args:
        models: one for each dot, or one for all. They may differ in shape, size, material, polariser and bias.
        positions: the dots' centres in m, with shape (dots, 2). None leaves out the stray fields.
        polarity, chirality: one value, or one for each dot; by default each model's.
        circuit: what connects the junctions, if anything.
        order: of the polynomials in the cores' positions. A lower one is faster.
        neighbours: the most that act on each dot. `truncation` is the share of the coupling that this leaves out.

    Example:
        >>> pair = dd.Network(dd.load_model("feb_junction"), [[0, 0], [500e-9, 0]], circuit=dd.Circuit("series"))
        >>> print(pair)
        Network(2 dots, stray fields, series circuit)
    """

    oscillators: Members
    circuit: Circuit | None
    dipolar: Dipolar | None
    positions: np.ndarray | None
    size: int = eqx.field(static=True)
    _ranges: InputRanges = eqx.field(static=True)

    def __init__(
        self,
        models: Model | Sequence[Model],
        positions: ArrayLike | None = None,
        *,
        polarity: ArrayLike | None = None,
        chirality: ArrayLike | None = None,
        circuit: Circuit | None = None,
        order: int = 7,
        neighbours: int = 120,
    ) -> None:
        if positions is not None:
            require("positions", positions, "rows (x, y) in metres", lambda r: (abs(r) < 1) & (r.shape[1:] == (2,)))
        if isinstance(models, Model):
            models = [models] * (1 if positions is None else len(np.asarray(positions)))
        self.size, self.circuit = len(models), circuit
        self.positions = None if positions is None else np.asarray(positions, float)
        if not models or (self.positions is not None and len(self.positions) != self.size):
            raise DDTEAError(f"There are {self.size} models. Give at least one, and a position for each.")
        for model in models:
            require_kind("Each model", model, Model)
        signs = [_for_each(name, given, models) for name, given in (("polarity", polarity), ("chirality", chirality))]
        keys = list(zip(map(id, models), *map(np.ndarray.tolist, signs), strict=True))
        distinct = dict(zip(keys, models, strict=True))
        kinds = [_member(model, p, c, circuit) for (_, p, c), model in distinct.items()]
        numbers = {key: number for number, key in enumerate(distinct)}
        index = np.array([numbers[key] for key in keys])
        self._ranges = InputRanges.common_to([input_ranges(model) for model in kinds])
        with jax.ensure_compile_time_eval():  # so that concrete models may make a network inside jit
            self.oscillators = _members(kinds, index)
            self.dipolar = None if positions is None else self._stray_fields(kinds, index, order, neighbours)

    def _stray_fields(self, kinds: list[Model], index: np.ndarray, order: int, neighbours: int) -> Dipolar:
        require("order", order, "a whole number from 1 to 9", lambda n: (n >= 1) & (n <= 9) & (n % 1 == 0))
        require("neighbours", neighbours, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
        if is_traced(kinds):
            raise DDTEAError(
                "The stray fields are computed from concrete models. Make the network outside jit and grad."
            )
        centres, dots = np.asarray(self.positions) @ [1, 1j], [Dot(kind, int(order)) for kind in kinds]
        _require_apart([kinds[kind].device for kind in index], centres)
        if any(dot.is_rough for dot in dots):
            warn(
                "A model stores only its mean moment, so near dots couple less accurately. Extract or derive it again, "
                "in two coordinates."
            )
        carrying = np.array([kind.device.oersted for kind in kinds])[index]
        dipolar = Dipolar([dots[kind] for kind in index], centres, int(neighbours), carrying)
        if dipolar.truncation > 0.15:
            warn(f"With {neighbours} neighbours, {dipolar.truncation:.0%} of a dot's coupling is left out. Allow more.")
        return dipolar

    @property
    def areas(self) -> np.ndarray:
        """Of the dots or their contacts, in m²."""
        return np.asarray(self.oscillators.junctions.amperes) / CURRENT_UNIT

    @property
    def truncation(self) -> float:
        return self.dipolar.truncation if self.dipolar else 0.0

    def __repr__(self) -> str:
        parts: list = [
            f"{self.size} dots",
            self.dipolar and "stray fields",
            self.circuit and f"{self.circuit.connection} circuit",
        ]
        return f"Network({', '.join(filter(None, parts))})"


def _member(model: Model, polarity: int, chirality: int, circuit: Circuit | None) -> Model:
    if batch_shape(model):
        raise DDTEAError("A dot takes one model, but this is a batch. Give a list with one for each dot.")
    require_position(model.texture, "A network")
    if circuit is not None:
        require_junction(model.device)
    return dataclasses.replace(prepared(model, polarity, chirality), expansion=model.expansion)  # with its multipoles


def _members(kinds: list[Model], index: np.ndarray) -> Members:
    def for_dots(parts: Sequence[Tree], index: np.ndarray) -> Tree:
        return jax.tree.map(lambda leaf: leaf[index], stacked(parts))

    with jax.enable_x64(jax.enable_x64.value or not is_traced(kinds)):
        equations, alike = [equation_of(kind) for kind in kinds], defaultdict(list)
        for number, equation in enumerate(equations):
            alike[jax.tree.structure(equation)].append(number)
        places = tuple(np.flatnonzero(np.isin(index, numbers)) for numbers in alike.values())
        batches = tuple(
            for_dots([equations[number] for number in numbers], np.searchsorted(numbers, index[dots]))
            for numbers, dots in zip(alike.values(), places, strict=True)
        )
        members = Members(
            equations=batches,
            places=places,
            junctions=for_dots([Junction.of(kind.device) for kind in kinds], index),
            labels=for_dots([Labels.of(kind)._replace(scales=()) for kind in kinds], index),
            s_max=for_dots([kind.expansion.s_max for kind in kinds], index),
        )
    return members if is_traced(members) else jax.device_get(members)


def _require_apart(devices: Sequence[Device], centres: np.ndarray) -> None:
    """By how far each dot reaches towards the other."""
    outlines = {id(device): outline(device) for device in {id(device): device for device in devices}.values()}
    widest = max(np.abs(points).max() for points in outlines.values())
    for i, k in sorted(scipy.spatial.KDTree(np.column_stack([centres.real, centres.imag])).query_pairs(2.2 * widest)):
        first, other = centres[i] + outlines[id(devices[i])], centres[k] + outlines[id(devices[k])]
        directions = np.exp(-1j * (np.angle(centres[k] - centres[i]) + np.linspace(-1.5, 1.5, 31)))[:, None]
        gap = np.max(np.real(other * directions).min(axis=1) - np.real(first * directions).max(axis=1))
        if gap <= 0:
            raise DDTEAError(f"Dots {i + 1} and {k + 1} overlap by {-gap:.3g} m. Positions are the centres, in metres.")
        if gap < 0.1 * (devices[i].radius + devices[k].radius):
            warn(f"Dots {i + 1} and {k + 1} are only {gap:.3g} m apart, so their coupling is less accurate.")
            return


def _for_each(name: str, given: ArrayLike | None, models: Sequence[Model]) -> np.ndarray:
    if given is None:
        return np.array([getattr(model, name) for model in models])
    require(
        name, given, "+1 or -1: one value, or one for each dot", lambda v: (abs(v) == 1) & (v.size in (1, len(models)))
    )
    return np.broadcast_to(np.ravel(given), len(models)).astype(int)
