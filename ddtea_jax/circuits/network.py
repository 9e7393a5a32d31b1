"""Several oscillators, coupled by their stray fields, by a circuit, or by both."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial import KDTree

from ..support.batching import Numbers, as_floats, batch_shape, numbers
from ..support.errors import DDTEAError, is_traced, require, require_choice, require_kind, warn
from ..thiele.coefficients import require_polar
from ..thiele.model import Model, stacked
from ..thiele.oscillator import Orientation, Oscillator
from .dipolar import Dipolar
from .junction import require_junction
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
    load: Numbers = numbers(default=50.0)
    gain: Numbers = numbers(default=0.0, kw_only=True)
    delay: float = eqx.field(static=True, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("connection", self.connection, ("series", "parallel"))
        require("load", self.load, "one positive resistance in ohms", lambda z: (z > 0) & (z.ndim == 0))
        require("gain", self.gain, "one number", lambda g: g.ndim == 0)
        require("delay", self.delay, "in seconds, at most 1e-5", lambda t: (t >= 0) & (t <= 1e-5))
        if not is_traced(self.gain) and self.gain and not self.delay:
            raise DDTEAError("Feedback needs a delay, in seconds.")

    def solve(self, source: Array, ohms: Array, echo: Any) -> tuple[Float[Array, " dots"], Array]:
        """Each junction's extra current in A, and δV, from their own I δR in V and the delayed δV."""
        injected = self.gain * echo / self.load
        if self.connection == "series":
            amperes = (self.load * injected - source.sum()) / (self.load + ohms.sum())
            return jnp.broadcast_to(amperes, ohms.shape), self.load * (injected - amperes)
        volts = (injected + jnp.sum(source / ohms)) / (1 / self.load + jnp.sum(1 / ohms))
        return (volts - source) / ohms, volts


class Network(eqx.Module):
    """Dots in one plane, each with its own model. `predict_network` drives them.

    The coupling is the magnetostatic energy between the dots' manifolds, with what each gains by deforming in the
    others' field. It has no fitted constant.

    Args:
        models: one for each dot, or one for all. They may differ in size, material, polariser and bias.
        positions: the dots' centres in m, with shape (dots, 2). None leaves out the stray fields.
        polarity, chirality: one value, or one for each dot; by default each model's.
        circuit: what connects the junctions, if anything.
        order: of the polynomials in the cores' positions. A lower one is faster.
        neighbours: the most that each dot feels. `truncation` is the share of the coupling that this leaves out.

    Example:
        >>> pair = dd.Network(dd.load_model("feb_junction"), [[0, 0], [500e-9, 0]], circuit=dd.Circuit("series"))
        >>> print(pair)
        Network(2 dots, stray fields, series circuit)
    """

    oscillators: Oscillator  # a batch along the dots
    circuit: Circuit | None
    dipolar: Dipolar | None
    positions: Any
    size: int = eqx.field(static=True)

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
        if not models or (positions is not None and len(self.positions) != self.size):
            raise DDTEAError(f"There are {self.size} models. Give at least one, and a position for each.")
        for model in {id(model): model for model in models}.values():
            _require_member(model, circuit)
        signs = [_for_each(name, given, models) for name, given in (("polarity", polarity), ("chirality", chirality))]
        self.oscillators = _oscillators(models, *signs)
        self.dipolar = None if positions is None else self._stray_fields(models, signs, order, neighbours)

    def _stray_fields(self, models: Sequence[Model], signs: list[np.ndarray], order: int, neighbours: int) -> Dipolar:
        require("order", order, "a whole number from 1 to 9", lambda n: (n >= 1) & (n <= 9) & (n % 1 == 0))
        require("neighbours", neighbours, "a positive whole number", lambda n: (n >= 1) & (n % 1 == 0))
        if is_traced(models):
            raise DDTEAError(
                "The stray fields are computed from concrete models. Make the network outside jit and grad."
            )
        centres, radii = self.positions @ [1, 1j], np.array([model.device.radius for model in models])
        for i, k in sorted(KDTree(self.positions).query_pairs(2.2 * radii.max())):
            gap = abs(centres[i] - centres[k]) - radii[i] - radii[k]
            if gap <= 0:
                raise DDTEAError(
                    f"Dots {i + 1} and {k + 1} overlap by {-gap:.3g} m. Positions are the centres, in metres."
                )
            if gap < 0.1 * (radii[i] + radii[k]):
                warn(f"Dots {i + 1} and {k + 1} are only {gap:.3g} m apart, so their coupling is less accurate.")
                break
        if not all(model.moments for model in models):
            warn(
                "A model stores only its mean moment, so near dots couple less accurately. Extract or derive it again."
            )
        given = list(zip(models, *map(np.ndarray.tolist, signs), strict=True))
        kinds = {(id(model), p, c): Dot(model, p, c, int(order)) for model, p, c in given}
        dipolar = Dipolar([kinds[id(model), p, c] for model, p, c in given], centres, int(neighbours))
        if dipolar.truncation > 0.15:
            warn(f"With {neighbours} neighbours, {dipolar.truncation:.0%} of a dot's coupling is left out. Allow more.")
        return dipolar

    @property
    def areas(self) -> np.ndarray:
        """Of the dots, in m²."""
        return np.asarray(self.oscillators.model.device.area)

    @property
    def truncation(self) -> float:
        return self.dipolar.truncation if self.dipolar else 0.0

    def __repr__(self) -> str:
        circuit = [f"{self.circuit.connection} circuit"] if self.circuit else []
        return f"Network({', '.join([f'{self.size} dots', *['stray fields'] * bool(self.dipolar), *circuit])})"


def _oscillators(models: Sequence[Model], polarity: np.ndarray, chirality: np.ndarray) -> Oscillator:
    """One batch along the dots, which may differ in anything."""
    kinds = sorted({id(model): model for model in models}.values(), key=lambda model: not model.device.oersted)
    places = {id(model): number for number, model in enumerate(kinds)}
    index = np.array([places[id(model)] for model in models])
    for number, model in enumerate(kinds):
        Oscillator(model, polarity[index == number], chirality[index == number], None)  # for its checks
        if not model.device.oersted:  # the batch has that field if any dot has
            kinds[number] = dataclasses.replace(model, kappa_oe=model.kappa_oe * 0.0, oersted_slopes={})
    orientation = jax.tree.map(lambda *parts: as_floats(parts)[index], *map(Orientation.of, kinds))
    return Oscillator(jax.tree.map(lambda x: x[index], stacked(kinds)), polarity, chirality, None, orientation)


def _require_member(model: Model, circuit: Circuit | None) -> None:
    require_kind("Each model", model, Model)
    require_polar(model, "A network")
    if batch_shape(model):
        raise DDTEAError("A dot takes one model, but this is a batch. Give a list with one for each dot.")
    if circuit is not None:
        require_junction(model.device)


def _for_each(name: str, given: ArrayLike | None, models: Sequence[Model]) -> np.ndarray:
    if given is None:
        return np.array([getattr(model, name) for model in models])
    require(
        name, given, "+1 or -1: one value, or one for each dot", lambda v: (abs(v) == 1) & (v.size in (1, len(models)))
    )
    return np.broadcast_to(np.ravel(given), len(models)).astype(int)
