"""Physical constants in SI units."""

import math

GAMMA = 1.7595e11  # a device's gyromagnetic ratio by default, rad/(s T)
MU0 = 4e-7 * math.pi  # T m/A
HBAR = 1.054571817e-34  # J s
ELEMENTARY_CHARGE = 1.602176634e-19  # C
BOHR_MAGNETON = 9.2740100783e-24  # J/T
BOLTZMANN = 1.380649e-23  # J/K

# The scaled units of the equation of motion, in which no product underflows in float32. Lengths are in radii.
TIME_UNIT = 2.0**-30  # s; about a nanosecond, and a power of two, so that scaling moves no jump of a drive
ENERGY_UNIT = 1e-18  # J
CURRENT_UNIT = 1e10  # A/m²
ANISOTROPY_UNIT = 1e5  # J/m³
DMI_UNIT = 1e-3  # J/m²
