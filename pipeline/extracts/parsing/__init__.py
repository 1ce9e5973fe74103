"""Text to dates, numbers and codes, with format inference over the whole file."""
