"""PyMC building blocks.

Each observed distribution has a `_law` module beside it, with its residuals and predictions in
NumPy. Those import no PyMC.
"""
