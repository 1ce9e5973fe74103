"""What every layer uses: errors, wording, time, arrays, model formulas and SQL conditions."""
