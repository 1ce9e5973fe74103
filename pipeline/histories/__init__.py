"""Extracts of several dates to one history of each policy: its observed days, its exits, and what was known when."""
