"""The optimiser: starting points, parameterisations and a trust-region Newton method."""
