"""Generalised linear models of the experience, as a multiple of an expected basis."""
