"""The optimiser that maximises the likelihood: starting points, parameterisations and a trust-region Newton method."""
