"""Models in JSON."""

import functools
import json
import math
from importlib import resources
from pathlib import Path

import numpy as np
from jax.flatten_util import ravel_pytree

from ...bases.basis import Term
from ...bases.expansion import Expansion
from ...bases.knots import Lattice
from ...bases.polynomial import EvenPolynomial
from ...bases.regions import UNBOUNDED, Box, Orbit, Region
from ...bases.spin_waves import SpinWaves
from ...bases.splines import MultipoleSplines, PlanarSpline, SplineExpansion
from ...compat.maps import MAPS, from_named
from ...compat.paper import COEFFICIENTS
from ...devices.device import Device
from ...support.arrays import Floats
from ...support.batching import batch_shape
from ...support.errors import DDTEAError, require_kind
from ...textures.catalogue import described, restored, stored_names
from ...textures.names import RESERVED_QUANTITIES
from ...textures.texture import Texture
from ...thiele.changes import with_orbit_means
from ...thiele.evidence import Evidence
from ...thiele.family import PARAMETERS, Family
from ...thiele.model import Model
from ...thiele.reversal import Reversal
from ..files import Document, PathLike, plain, require_format, write_text
from ..text import read_text

FORMAT, FORMAT_VERSION = "ddtea-model", 3
FAMILY_FORMAT, FAMILY_VERSION = "ddtea-family", 1
_STORED_KEYS = {"size_after": "landing"}  # of a reversal
SHIPPED = ("paper", "feb_junction")


def save_model(model: Model | Family, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model with its samples and checks, or a family. The file appears whole or not at all."""
    require_kind("model", model, Model, Family)
    kind, document = ("family", _family_document(model)) if isinstance(model, Family) else ("model", _document(model))
    compact = functools.partial(json.dumps, default=plain, separators=(",", ":"))
    entries = (f"{compact(key)}: {compact(value)}" for key, value in document.items())
    write_text(path, "{\n" + ",\n".join(entries) + "\n}\n", kind, overwrite=overwrite)


def _family_document(family: Family) -> Document:
    members = [_document(member) for member in family.members]
    return {"format": FAMILY_FORMAT, "format_version": FAMILY_VERSION, "nodes": dict(family.nodes), "members": members}


def _document(model: Model) -> Document:
    if batch_shape(model):
        raise DDTEAError(f"A file holds one model, but this is a batch of shape {batch_shape(model)}. Save each alone.")
    evidence = plain(model.evidence)
    samples = {name: [float(f"{x:.6g}") for x in values] for name, values in evidence.pop("samples").items()}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "units": "SI",
        "device": model.device,
        "texture": described(model.texture),
        "polarity": model.polarity,
        "chirality": model.chirality,
        "s_max": model.s_max,
        "coefficients": {name: getattr(model, name).coefficients for name in COEFFICIENTS},
        "coefficient_units": {name: one.unit for name, one in COEFFICIENTS.items()},
        "oersted_slopes": {name: slope.coefficients for name, slope in model.oersted_slopes.items()},
        "in_plane_torque": {name: harmonic.coefficients for name, harmonic in model.in_plane_torque.items()},
        "moments": {name: moment.coefficients for name, moment in model.moments.items()},
        "maps": model.maps and _stored_maps(model.maps),
        "in_plane_bias": model.in_plane_bias,
        "waves": model.waves and _stored_terms(model.waves.terms, "values"),
        "ending": model.ending and {_STORED_KEYS.get(name, name): value for name, value in plain(model.ending).items()},
        **evidence,
        "samples": samples,
    }


def locate_model(path: PathLike) -> Path:
    """A shipped model's name means that model, unless a file has that name."""
    if str(path) in SHIPPED and not Path(path).is_file():
        return Path(str(resources.files("ddtea_jax") / "models" / f"{path}.json"))
    return Path(path)


def _migrated(document: Document) -> Document:
    """Version 1 lacks the terms of a junction and the twist, which are then zero. For version 2 see `_maps`."""
    if document["format_version"] > 1:
        return document
    later = dict.fromkeys(("m_z", "twist_0", "twist_1", "twist_2"), (0.0,))
    return document | {
        "coefficients": document["coefficients"] | later,
        "in_plane_torque": {},
        "moments": {},
        "maps": None,
        "in_plane_bias": [],
    }


def _holds_a_family(document: object) -> bool:
    return isinstance(document, dict) and document.get("format") == FAMILY_FORMAT


def load_model(path: PathLike) -> Model:
    """Read a model. Two ship with the package: "paper" is the paper's disc, and "feb_junction" is that preset."""
    document = _read_json(path := locate_model(path))
    if _holds_a_family(document):
        raise DDTEAError(f"{path} is a family. Open it by load_family, and call that for one of its models.")
    return _model(path, document)


def load_either(path: PathLike) -> Model | Family:
    document = _read_json(path := locate_model(path))
    return load_family(path) if _holds_a_family(document) else _model(path, document)


def load_family(path: PathLike) -> Family:
    """Read a family that `save_model` wrote."""
    document = _read_json(path := Path(path))
    require_format(path, document, FAMILY_FORMAT, FAMILY_VERSION)
    try:
        nodes = tuple((name, tuple(map(float, values))) for name, values in document["nodes"].items())
        members = list(document["members"])
        if len(members) != math.prod(len(values) for _, values in nodes) or not set(dict(nodes)) <= set(PARAMETERS):
            raise ValueError("its members do not fit its nodes")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DDTEAError(f"{path} is damaged: {error}") from None
    return Family(nodes, tuple(_model(path, member) for member in members))


def _read_json(path: Path) -> Document:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise DDTEAError(f"{path} is truncated or is not a model: it is not valid JSON ({error}).") from None
    except DDTEAError as error:
        raise DDTEAError(
            f"{error} A model is the JSON file that `ddtea extract` writes, or 'paper'."
            if not path.is_file()
            else f"{path} is not a model. `ddtea extract` makes one from a run."
        ) from None


def _stored_terms(terms: dict[Term, Floats], key: str) -> list[Document]:
    return [{"quantity": quantity, "factors": factors, key: values} for (quantity, factors), values in terms.items()]


def _terms(stored: list[Document], key: str) -> dict[Term, Floats]:
    return {Term(term["quantity"], tuple(term["factors"])): np.array(term[key], float) for term in stored}


def _stored_maps(maps: Expansion) -> Document:
    if not isinstance(maps, SplineExpansion):
        raise DDTEAError(
            "This model's coefficients are Python code, which a file cannot hold. Keep its script instead."
        )
    terms = _stored_terms(maps.terms, "spline")
    region = {name: value for name, value in plain(maps.region).items() if name != "wraps"}  # the lattice tells that
    return {
        "lattice": maps.lattice,
        "region": region,
        "coupling": maps.coupling,
        "mirrors": maps.mirrors,
        "terms": terms,
    }


def _region(stored: Document, lattice: Lattice) -> Region:
    if "edge" in stored:
        return Orbit(**stored)
    wraps = [periodic and high < UNBOUNDED for periodic, high in zip(lattice.periodic, stored["high"], strict=True)]
    return Box(stored["rest"], stored["low"], stored["high"], tuple(wraps))


def _maps(document: Document, device: Device, texture: Texture) -> SplineExpansion:
    """Version 2 has them by name and in SI units, and constants in place of their means over the orbits."""
    stored, polarity = document["maps"], document["polarity"]
    if document["format_version"] == 2:
        named = {name: np.array(stored["splines"][name], float) for name in MAPS}
        lattice = Lattice(stored["corner"], np.full(2, stored["spacing"]))
        maps = from_named(named, lattice, Orbit(stored["rest"], stored["edge"]), device, polarity)
    else:
        terms = _terms(stored["terms"], "spline")
        for new, old in stored_names(document.get("texture"), texture).items():
            if new != old and old not in RESERVED_QUANTITIES:
                terms = {
                    Term(new, term.factors) if term.quantity == old else term: table for term, table in terms.items()
                }
        if coupling := stored["coupling"]:
            coupling = MultipoleSplines(
                Lattice(**coupling[0]), PlanarSpline(**coupling[1]), PlanarSpline(**coupling[2])
            )
        lattice = Lattice(**stored["lattice"])
        maps = SplineExpansion(dict(terms), lattice, _region(stored["region"], lattice), coupling, stored["mirrors"])
    if len({table.shape[:-1] for table in maps.terms.values()}) > 1 or not np.isfinite(ravel_pytree(maps)[0]).all():
        raise ValueError("its maps differ in size, or are not finite")
    return maps


def _reversal(stored: Document) -> Reversal:
    attributes = {key: name for name, key in _STORED_KEYS.items()}
    return Reversal(**{attributes.get(key, key): value for key, value in stored.items()})


def _evidence(document: Document) -> Evidence:
    def arrays(part: str) -> dict[str, np.ndarray]:
        return {name: np.array(values, float) for name, values in document[part].items()}

    def figures(part: str) -> dict[str, float]:
        return {name: float(value) for name, value in document[part].items()}

    return Evidence(
        arrays("samples"), figures("r_squared"), figures("checks"), arrays("balance"), dict(document["provenance"])
    )


def _model(path: Path, document: Document) -> Model:
    require_format(path, document, FORMAT, FORMAT_VERSION)
    try:
        document = _migrated(document)
        coefficients: dict = {name: EvenPolynomial(document["coefficients"][name]) for name in COEFFICIENTS}
        model = Model(
            device := Device(**document["device"]),
            texture=(texture := restored(document.get("texture"))),
            waves=SpinWaves(_terms(document["waves"], "values")) if document.get("waves") else None,
            ending=_reversal(document["ending"]) if document.get("ending") else None,
            s_max=document["s_max"],
            polarity=document["polarity"],
            chirality=document["chirality"],
            oersted_slopes={name: EvenPolynomial(terms) for name, terms in document["oersted_slopes"].items()},
            in_plane_torque={name: EvenPolynomial(terms) for name, terms in document["in_plane_torque"].items()},
            moments={name: EvenPolynomial(terms) for name, terms in document["moments"].items()},
            maps=document["maps"] and _maps(document, device, texture),
            in_plane_bias=tuple(map(float, document["in_plane_bias"])),
            evidence=_evidence(document),
            **coefficients,
        )
        if batch_shape(model):
            raise ValueError("its coefficients are not flat lists")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DDTEAError(
            f"{path} is damaged: {f'it has no entry {error}' if isinstance(error, KeyError) else error}"
        ) from None
    lacks_means = document["format_version"] == 2 or not model.expansion.has_orbits
    return with_orbit_means(model) if model.maps and lacks_means else model
