"""The laws: each one a record of its parameters and functions."""
