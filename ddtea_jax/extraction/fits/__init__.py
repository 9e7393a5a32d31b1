"""One file for each basis: how it fits sampled coefficients."""
