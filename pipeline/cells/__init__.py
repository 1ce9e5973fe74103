"""Files of deaths and exposure that are already grouped, from their rows to the cube."""
