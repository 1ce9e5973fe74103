"""Annuities and assurances beyond the whole-life ones."""
