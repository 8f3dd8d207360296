"""From DataFrames to validated rows: periods, groups, totals, and counts from records."""
