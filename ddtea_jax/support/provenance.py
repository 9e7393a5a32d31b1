"""The part of a provenance that every run and model has."""

import datetime
from typing import Any

from .._version import __version__


def stamp() -> dict[str, Any]:
    return {"ddtea_jax": __version__, "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")}
