"""Runs of NUTS: compiling a model, repeating a run that falls short, and judging the result."""
