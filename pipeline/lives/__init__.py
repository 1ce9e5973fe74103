"""Rows to policies, and deduplication of policies into lives."""
