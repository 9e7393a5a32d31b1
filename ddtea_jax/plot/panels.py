"""What all figures share."""

import string
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#808080"


def panels_of(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, layout="constrained", dpi=150)
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for letter, axes in zip(string.ascii_lowercase, panels, strict=False):
        axes.tick_params(direction="in", top=True, right=True)
        axes.set_title(f"({letter})" if len(panels) > 1 else "", loc="left", fontsize=10)
    return figure, panels


def plain_text(text: str) -> str:
    """Which matplotlib will not take for a formula."""
    return text.replace("$", r"\$")


def axis_of(name: str, unit: str) -> tuple[str, float]:
    """Its label, and the value in SI units that it shows as 1."""
    shown, size = ("nm", 1e-9) if unit == "m" else (unit, 1.0)
    return plain_text(name if unit == "1" else f"{name} ({shown})"), size
