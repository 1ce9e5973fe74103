"""What changed from one stored version to another. It is worked out on reading, from those two alone."""
