"""Spells reduced to the sufficient statistics of one model."""
