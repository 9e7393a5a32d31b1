"""Models in JSON."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ..devices.device import Device
from ..support.batching import batch_shape
from ..support.errors import DDTEAError, require_kind
from ..thiele.coefficients import COEFFICIENTS, Evidence
from ..thiele.model import Model
from ..thiele.polynomial import EvenPolynomial
from .files import PathLike, plain, require_format, write_text
from .text import read_text

FORMAT, FORMAT_VERSION = "ddtea-model", 2


def save_model(model: Model, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model with its samples and checks. The file appears whole or not at all."""
    require_kind("model", model, Model)
    if batch_shape(model):
        raise DDTEAError(f"A file holds one model, but this is a batch of shape {batch_shape(model)}. Save each alone.")
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "units": "SI",
        "device": model.device,
        "polarity": model.polarity,
        "chirality": model.chirality,
        "s_max": model.s_max,
        "coefficients": {name: getattr(model, name).coefficients for name in COEFFICIENTS},
        "coefficient_units": COEFFICIENTS,
        "oersted_slopes": {name: slope.coefficients for name, slope in model.oersted_slopes.items()},
        "in_plane_torque": {name: harmonic.coefficients for name, harmonic in model.in_plane_torque.items()},
        "in_plane_bias": model.in_plane_bias,
    }
    evidence = plain(model.evidence)
    samples = {name: [float(f"{x:.6g}") for x in values] for name, values in evidence.pop("samples").items()}
    entries = (
        f"{json.dumps(key)}: {json.dumps(value, default=plain)}"
        for key, value in (document | evidence | {"samples": samples}).items()
    )
    write_text(path, "{\n" + ",\n".join(entries) + "\n}\n", "model", overwrite=overwrite)


def locate_model(path: PathLike) -> Path:
    """A shipped model's name means that model, unless a file has that name."""
    if str(path) in ("paper", "feb_junction") and not Path(path).is_file():
        return Path(str(resources.files("ddtea_jax") / "models" / f"{path}.json"))
    return Path(path)


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 lacks the terms of a junction and the twist, which are then zero."""
    if document["format_version"] > 1:
        return document
    later = dict.fromkeys(("m_z", "twist_0", "twist_1", "twist_2"), (0.0,))
    return document | {"coefficients": document["coefficients"] | later, "in_plane_torque": {}, "in_plane_bias": []}


def load_model(path: PathLike) -> Model:
    """Read a model. Two ship with the package: "paper" is the paper's disc, and "feb_junction" is that preset."""
    path = locate_model(path)
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise DDTEAError(f"{path} is truncated or is not a model: it is not valid JSON ({error}).") from None
    except DDTEAError as error:
        raise DDTEAError(
            f"{error} A model is the JSON file that `ddtea extract` writes, or 'paper'."
            if not path.is_file()
            else f"{path} is not a model. `ddtea extract` makes one from a run."
        ) from None
    require_format(path, document, FORMAT, FORMAT_VERSION)
    try:
        document = _migrated(document)
        arrays = {
            part: {name: np.array(values, float) for name, values in document[part].items()}
            for part in ("samples", "balance")
        }
        figures = {
            part: {name: float(value) for name, value in document[part].items()} for part in ("r_squared", "checks")
        }
        model = Model(
            Device(**document["device"]),
            s_max=document["s_max"],
            polarity=document["polarity"],
            chirality=document["chirality"],
            oersted_slopes={name: EvenPolynomial(terms) for name, terms in document["oersted_slopes"].items()},
            in_plane_torque={name: EvenPolynomial(terms) for name, terms in document["in_plane_torque"].items()},
            in_plane_bias=tuple(map(float, document["in_plane_bias"])),
            evidence=Evidence(provenance=dict(document["provenance"]), **arrays, **figures),  # type: ignore[arg-type]
            **{name: EvenPolynomial(document["coefficients"][name]) for name in COEFFICIENTS},
        )
        if batch_shape(model):
            raise ValueError("its coefficients are not flat lists")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DDTEAError(
            f"{path} is damaged: {f'it has no entry {error}' if isinstance(error, KeyError) else error}"
        ) from None
    return model
