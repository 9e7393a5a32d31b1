"""From a run to the coefficients of its Thiele equation."""
