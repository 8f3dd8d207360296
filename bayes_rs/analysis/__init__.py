"""Functions of a fit: effects, checks, comparisons, backtests, rankings and screening."""
