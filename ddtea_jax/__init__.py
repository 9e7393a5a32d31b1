"""Data-driven Thiele equation models of spin-torque vortex oscillators.

The names in `__init__.pyi` are the public API, and nothing else is. They load on first use, so that the command
line can print its help without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
