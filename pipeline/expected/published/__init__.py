"""Tables in the layouts in which they are published, brought to one row for each rate."""
