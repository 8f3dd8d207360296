"""Files to DataFrames, and safe writing."""
