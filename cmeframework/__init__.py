"""Distributions, hidden states and rate posteriors of stochastic reaction networks."""

import lazy_loader

__version__ = "0.1.0"

# The names that __init__.pyi lists load on first use: sympy, pandas and numba take seconds to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
