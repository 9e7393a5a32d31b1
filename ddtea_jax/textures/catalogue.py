"""The textures that ship with the package, and how a file names a texture."""

from collections.abc import Mapping
from typing import Any

from ..support.errors import DDTEAError, warn
from .names import as_one_line, safe_names, safe_unit
from .skyrmion import BreathingSkyrmion, Skyrmion
from .texture import Coordinate, Texture
from .vortex import Vortex
from .wall import Wall

# By a configuration's section, and its key `coordinates`. The first of each is the default.
SECTIONS: dict[str, dict[str, Texture]] = {
    "vortex": {"position": Vortex()},
    "skyrmion": {"position": Skyrmion(), "breathing": BreathingSkyrmion()},
    "wall": {"position": Wall()},
}
_SHIPPED = {texture.name: texture for section in SECTIONS.values() for texture in section.values()}


def described(texture: Texture) -> dict[str, Any]:
    """All that a file keeps of it."""
    parts = {name: getattr(texture, name) for name in ("name", "coordinates", "observables", "signs")}
    return parts | {"shipped": texture == _SHIPPED.get(texture.name)}


def restored(description: Mapping[str, Any] | None) -> Texture:
    """Older files hold vortices, and do not say so. A user's own texture comes back without its code.

    Names that are not safe in a table are changed, with a warning.
    """
    if description is None or description["shipped"]:
        return _SHIPPED[description["name"] if description else "vortex"]

    def lacking(self: Texture, *_: object) -> None:
        raise DDTEAError(f"A file holds only the names of the texture {self.name!r}. Pass its object as `texture`.")

    stored = [Coordinate(*one) for one in (*description["coordinates"], *description["observables"])]
    count = len(description["coordinates"])
    names = safe_names((one.name for one in stored[:count]), (one.name for one in stored[count:]))
    safe = tuple(Coordinate(name, safe_unit(one.unit), one.periodic) for name, one in zip(names, stored, strict=True))
    for old, new in zip(stored, safe, strict=True):
        if old != new:
            warn(
                f"The file's {old.name!r} in {old.unit!r} cannot head a column, so it is read as {new.name!r} in "
                f"{new.unit!r}."
            )
    members = {
        "name": as_one_line(str(description["name"])),
        "signs": tuple(description["signs"]),
        "coordinates": safe[:count],
        "observables": safe[count:],
    }
    return type("StoredTexture", (Texture,), members | {"guess": lacking, "measure": lacking})()


def stored_names(description: Mapping[str, Any] | None, texture: Texture) -> dict[str, str]:
    """What the file calls each coordinate and observable of the texture that was `restored` from it."""
    if description is None or description["shipped"]:
        return {}
    stored = (*description["coordinates"], *description["observables"])
    return {new.name: old[0] for new, old in zip((*texture.coordinates, *texture.observables), stored, strict=True)}
