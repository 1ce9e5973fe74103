"""Rows to numbered policies, shuffled into partitions that each hold whole lives."""
