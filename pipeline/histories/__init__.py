"""Joins extracts of several dates into each policy's history: its observed days, its exits, and its values."""
