"""What the user sees of a command: its output and its exit status."""
