"""The PyMC building blocks that a family writes its `graph` with.

Each is imported on first use, so that a model can be specified, and a study checked, without the
seconds that importing PyMC takes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
