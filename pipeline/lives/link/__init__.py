"""The steps of `link`, which only merges records into lives."""
