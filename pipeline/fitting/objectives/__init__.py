"""The likelihoods and losses that a fit maximises."""
