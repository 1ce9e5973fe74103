"""Deduplication: which policies belong to one life."""
