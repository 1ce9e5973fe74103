"""What the settings do to rows as they are read: revaluation, look-ups, derived columns and `where`."""
