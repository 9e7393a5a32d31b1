"""The part of a provenance that every run and model has."""

import datetime
from typing import Any

from .._version import __version__

Provenance = dict[str, Any]  # as JSON holds it


def stamp() -> Provenance:
    return {"ddtea_jax": __version__, "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")}
