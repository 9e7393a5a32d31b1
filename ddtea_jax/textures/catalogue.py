"""The textures that ship with the package, and how a file names a texture."""

from collections.abc import Mapping
from typing import Any

from ..support.errors import DDTEAError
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
    """Older files hold vortices, and do not say so. A user's own texture comes back without its code."""
    if description is None or description["shipped"]:
        return _SHIPPED[description["name"] if description else "vortex"]

    def lacking(self: Texture, *_: object) -> None:
        raise DDTEAError(f"A file holds only the names of the texture {self.name!r}. Pass its object as `texture`.")

    names = {part: tuple(Coordinate(*one) for one in description[part]) for part in ("coordinates", "observables")}
    members = {"name": str(description["name"]), "signs": tuple(description["signs"]), **names}
    return type("StoredTexture", (Texture,), members | {"guess": lacking, "measure": lacking})()
