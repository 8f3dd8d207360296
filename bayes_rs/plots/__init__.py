"""Plots. Each returns a matplotlib Figure, whose `table()` has the numbers that it is drawn from.

A notebook shows it, in a loop too, and so does `plt.show()`. Every plot takes `labels=`, with words
for columns, terms and groups. One that has a single panel takes `ax=`, the Axes to draw in.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
