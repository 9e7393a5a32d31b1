"""Figures and the HTML report. Each figure is a matplotlib `Figure`; no global setting or state is touched."""

from .figures import checks, coefficients, network, operating_curves, trajectory, validation, vortex
from .junctions import diode, emission, field_map
from .measurements import calibration, peaks
from .report import write_report
from .waves import modes

__all__ = [
    "calibration",
    "checks",
    "coefficients",
    "diode",
    "emission",
    "field_map",
    "modes",
    "network",
    "operating_curves",
    "peaks",
    "trajectory",
    "validation",
    "vortex",
    "write_report",
]
