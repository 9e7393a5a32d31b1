"""Physical constants in SI units."""

import math

GAMMA = 1.7595e11  # gyromagnetic ratio, rad/(s T)
MU0 = 4e-7 * math.pi  # T m/A
HBAR = 1.054571817e-34  # J s
ELEMENTARY_CHARGE = 1.602176634e-19  # C
BOLTZMANN = 1.380649e-23  # J/K
