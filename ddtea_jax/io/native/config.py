"""The TOML file that describes a device and what to do with it."""

import dataclasses
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...devices.device import Device
from ...devices.shapes import VARIABLE
from ...drives.drive import Drive
from ...micromagnetics.protocols import PROTOCOLS
from ...support.errors import DDTEAError, require, require_choice, require_duration, require_sign, suggestion
from ...textures.catalogue import SECTIONS
from ..files import Document, PathLike
from ..laboratory.tracks import load_drive
from ..simulators.ovf import read_ovf
from ..text import read_text

_SECTIONS = {
    "dot": ("radius", "thickness", "shape", "size", "mask"),
    "grains": ("grain_size", "grain_seed", *(f"grain_{name}" for name in VARIABLE)),
    "material": (*VARIABLE, "damping", "anisotropy_axis", "dmi", "gamma"),
    "torque": (
        "spin_polarization",
        "polarizer",
        "slonczewski_lambda",
        "epsilon_prime",
        "oersted",
        "polarizer_saturation_field",
        "fixed_layer",
        "polarizer_angle",
        "contact_radius",
        "contact_center",
        "current_profile",
        "nonadiabaticity",
        "spin_hall_angle",
        "free_layer_thickness",
    ),
    "bias": ("bias_field",),
    "junction": ("resistance", "tmr"),
    "mesh": ("cells",),
    "vortex": ("polarity", "chirality", "s0"),
    "drive": ("current_density", "current", "protocol", "file", "field", "duration", "temperature", "seed"),
    "recording": ("snapshots", "snapshot_spacing"),
}
_SECTION_OF = {key: section for section, keys in _SECTIONS.items() for key in keys}
_PREFIXES = {"bias": "bias_", "grains": "grain_"}  # of keys that other sections have too
_LISTS = (
    "cells",
    "polarizer",
    "field",
    "bias_field",
    "anisotropy_axis",
    "size",
    "mask",
    "contact_center",
    "current_profile",
)
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE | re.ASCII)


class Config(NamedTuple):
    """`simulate(config.device, config.drive or "sweep", **config.options)` runs it."""

    device: Device
    drive: Drive | str | None
    options: Document


def parse_toml(text: str) -> Document:
    text = re.sub(r"(?im)(=\s*)(true|false)\b", lambda found: found[1] + found[2].lower(), text)
    try:
        return tomllib.loads(text.replace("\u00a0", " ").replace("−", "-"))
    except tomllib.TOMLDecodeError as error:
        raise DDTEAError(
            f"this is not valid TOML: {error}. "
            "Write numbers in SI units with a decimal point and no unit, as in radius = 100e-9."
        ) from None


def _flatten(document: Document) -> Document:
    """The entries of all sections, with their keys in lower case."""
    entries = {}
    for title, section in document.items():
        if not isinstance(section, dict):
            proper = _SECTION_OF.get(title.lower())
            raise DDTEAError(
                f"'{title}' stands outside any section. "
                + (f"Move it under [{proper}]." if proper else suggestion(title, _SECTION_OF))
            )
        require_choice("section", title.lower(), [*_SECTIONS, "range", *SECTIONS])
        for written, value in section.items():
            key = _PREFIXES.get(title.lower(), "") + written.lower()
            if key not in _SECTION_OF:
                keys = [name.removeprefix(_PREFIXES.get(title.lower(), "")) for name in _SECTIONS[title.lower()]]
                raise DDTEAError(f"[{title}] has no key '{written}'. {suggestion(written, keys)}")
            if _SECTION_OF[key] != title.lower():
                raise DDTEAError(f"'{written}' stands under [{title}]. Move it under [{_SECTION_OF[key]}].")
            if key in entries:
                raise DDTEAError(f"'{key}' is given twice. Remove one.")
            if isinstance(value, list) and key not in _LISTS:
                raise DDTEAError(f"'{written}' must be one value, but is the list {value}.")
            if key not in ("file", "mask") and any(
                isinstance(one, str) and _NUMBER.fullmatch(one) for one in np.array(value, object).flat
            ):
                raise DDTEAError(f"{written} = {value!r} is text. Remove the quotes around the number.")
            entries[key] = value.lower() if key in ("fixed_layer", "shape") and isinstance(value, str) else value
    return entries


def _section(document: Document, name: str) -> Document:
    """Take it out of the document."""
    found = [document.pop(title) for title in list(document) if title.lower() == name]
    if len(found) > 1 or not all(isinstance(section, dict) for section in found):
        raise DDTEAError(f"Give [{name}] once, as a section.")
    return found[0] if found else {}


def _texture(document: Document) -> Document:
    """The options of a texture that is not the vortex. Its section is taken out of the document."""
    named = [title.lower() for title in document if title.lower() in SECTIONS]
    if len(named) > 1:
        raise DDTEAError(f"A dot holds one texture, but there are [{'] and ['.join(named)}]. Keep one.")
    if named in ([], ["vortex"]):
        return {}
    kinds, options = SECTIONS[named[0]], {key.lower(): value for key, value in _section(document, named[0]).items()}
    require_choice("coordinates", kind := str(options.pop("coordinates", next(iter(kinds)))).lower(), kinds)
    for key in options:
        require_choice(f"key of [{named[0]}]", key, ("polarity", "s0", "coordinates"))
    return options | {"texture": kinds[kind]}


def _drive(entries: Document, folder: Path, device: Device) -> Drive | str | None:
    """Take the drive's keys out of `entries`. A file sets the duration, unless that is given."""
    sources = {key: entries.pop(key) for key in ("current_density", "current", "protocol", "file") if key in entries}
    if len(sources) > 1:
        raise DDTEAError(f"[drive] has both {' and '.join(sources)}. Keep one.")
    if "current" in sources:
        require("current", sources["current"], "a number in A")
        sources["current_density"] = device.current_density(sources["current"])
    if "field" in entries and "current_density" not in sources:
        raise DDTEAError(
            "[drive] field goes with current_density, which may be 0. A drive file has its own columns for the field."
        )
    if "protocol" in sources:
        require_choice("protocol", protocol := str(sources["protocol"]).lower(), PROTOCOLS)
        return protocol
    if "file" in sources:
        drive, times = load_drive(folder / str(sources["file"]), device)
        if times[-1] > 0:
            entries.setdefault("duration", float(times[-1]))
        return drive
    if not sources:
        return None
    require("current_density", sources["current_density"], "a number in A/m²")
    require("field", field := entries.pop("field", [0, 0, 0]), "[Bx, By, Bz] in tesla", lambda b: b.shape == (3,))
    bx, by, bz = (b or None for b in field)
    return Drive(sources["current_density"], bx=bx, by=by, bz=bz)


def load_config(path: PathLike) -> Config:
    """Read a configuration. Every key is checked, so that a misspelt one cannot be ignored."""
    text = read_text(path)
    try:
        document = parse_toml(text)
        entries: Document = {"ranges": _section(document, "range")} | _texture(document) | _flatten(document)
        if isinstance(polarizer := entries.get("polarizer"), str) and polarizer.lower() != "vortex":
            entries["polarizer"] = read_ovf(Path(path).parent / polarizer)
        fields = dataclasses.fields(Device)
        needed = ["radius" if entries.get("shape", "disc") == "disc" else "size"]
        needed += [f.name for f in fields if f.default is dataclasses.MISSING]
        if "radius" in entries and "size" in needed:
            raise DDTEAError(f"the shape {entries['shape']!r} has a size, and no radius. Remove that.")
        if missing := [name for name in needed if name not in entries]:
            raise DDTEAError("missing: " + ", ".join(f"{key} under [{_SECTION_OF[key]}]" for key in missing) + ".")
        device = Device(**{f.name: entries.pop(f.name) for f in fields if f.name in entries})
        if grains := {key.removeprefix("grain_"): entries.pop(key) for key in _SECTIONS["grains"] if key in entries}:
            if "size" not in grains:
                raise DDTEAError("missing: size under [grains].")
            device = device.with_grains(grains.pop("size"), **grains)
        drive = _drive(entries, Path(path).parent, device)
        for name in {"polarity", "chirality"} & set(entries):
            require_sign(name, entries[name])
        if "duration" in entries:
            require_duration("duration", entries["duration"])
        if not isinstance(snapshots := entries.pop("snapshots", True), bool):
            raise DDTEAError(f"snapshots must be true or false, but got {snapshots!r}.")
    except DDTEAError as error:
        raise DDTEAError(f"{path}: {error}") from None
    return Config(device, drive, entries if snapshots else entries | {"snapshot_spacing": None})
