"""The functions of the coordinates in which a model's coefficients are expanded, and their valid regions."""
