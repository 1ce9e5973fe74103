"""The liability of those in force, on two bases."""
