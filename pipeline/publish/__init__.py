"""Loading stored versions into the databases that pricing reads."""
