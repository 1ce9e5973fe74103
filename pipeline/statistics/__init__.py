"""Confidence intervals and tests of fit that several analyses share."""
