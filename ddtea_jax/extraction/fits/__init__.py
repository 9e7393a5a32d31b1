"""From samples to a model: the fit of each basis, and the choice of the valid region."""
