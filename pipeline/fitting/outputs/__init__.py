"""The result tables of a fit: its rates, residuals and tests."""
