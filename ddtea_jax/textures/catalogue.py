"""The textures that ship with the package, and how a file names a texture."""

from collections.abc import Sequence
from typing import NoReturn, TypedDict

import numpy as np

from ..devices.grid import Grid
from ..support.errors import DDTEAError, warn
from .census import in_words, is_plainly_single, perpendicular_textures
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
_KINDS: dict[type, str] = {Wall: "wall", Skyrmion: "skyrmion", BreathingSkyrmion: "skyrmion"}
_SHIPPED = {texture.name: texture for section in SECTIONS.values() for texture in section.values()}


class Description(TypedDict):
    """What a file keeps of a texture."""

    name: str
    coordinates: Sequence[tuple[str, str, bool]]
    observables: Sequence[tuple[str, str, bool]]
    signs: Sequence[str]
    shipped: bool


def why_untrackable(texture: Texture, m: np.ndarray, grid: Grid) -> str | None:
    """What m holds, if a shipped texture would measure a smooth but false place in it.

    A vortex's tracker counts its cores itself, and a user's texture says by its `polarity` what it can follow.
    """
    kind = _KINDS.get(type(texture))
    if kind is None or is_plainly_single(m, grid, kind) or not (found := perpendicular_textures(m, grid)):
        return None
    if len(found) > 1:
        return f"{in_words(found)}, and only a single {kind} can be tracked"
    if kind == "wall" and found[0].kind != kind:
        return f"{in_words(found)}, and no wall. Name it in the configuration, as [skyrmion]"
    if kind == "wall" and found[0].axis == "y":
        return f"{in_words(found)}, which moves along y. The strip must run along x"
    return None


class StoredTexture(Texture):
    """A user's texture as it comes back from a file: with its names, and without its code."""

    def guess(self, device: object, cells: object, q: object, signs: object) -> NoReturn:
        self._refuse()

    def measure(self, device: object, cells: object, m: object) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise DDTEAError(f"A file holds only the names of the texture {self.name!r}. Pass its object as `texture`.")


def described(texture: Texture) -> dict[str, object]:
    """All that a file keeps of it."""
    parts = {name: getattr(texture, name) for name in ("name", "coordinates", "observables", "signs")}
    return parts | {"shipped": texture == _SHIPPED.get(texture.name)}


def restored(description: Description | None) -> Texture:
    """Older files hold vortices, and do not say so. A user's texture comes back without its code.

    Names that are not safe in a table are changed, with a warning.
    """
    if description is None or description["shipped"]:
        return _SHIPPED[description["name"] if description else "vortex"]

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
    return type("StoredTexture", (StoredTexture,), members)()


def stored_names(description: Description | None, texture: Texture) -> dict[str, str]:
    """What the file calls each coordinate and observable of the texture that was `restored` from it."""
    if description is None or description["shipped"]:
        return {}
    stored = (*description["coordinates"], *description["observables"])
    return {new.name: old[0] for new, old in zip((*texture.coordinates, *texture.observables), stored, strict=True)}
