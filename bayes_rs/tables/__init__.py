"""Files to DataFrames, the time axis, validation and bundled data. Never imports PyMC."""
