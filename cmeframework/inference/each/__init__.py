"""One model, fitted to each of many data sets."""

from cmeframework.inference.each.results import Fits
from cmeframework.inference.each.run import fit_each

__all__ = ["Fits", "fit_each"]
