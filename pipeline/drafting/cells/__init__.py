"""Drafting `[[experience]]` for files of deaths and exposure that are already grouped."""
