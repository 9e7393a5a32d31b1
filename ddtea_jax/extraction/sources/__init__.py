"""Sources of states: a run, a ray of steady gyrations in a disc, or a lattice of constrained minima."""
