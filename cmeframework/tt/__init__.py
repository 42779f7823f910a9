"""Tensor trains and operators, and the algorithms on them. Nothing here knows of chemistry.

Conventions, for the whole package:

- A train's core has the axes (left bond, mode, right bond). An operator's core has the axes
  (left bond, mode of the result, mode of the argument, right bond). The outer bonds have size 1.
- Dense arrays are in C order: the first mode varies slowest, as in `numpy.kron`.
- A quantized mode lists its digits from the most significant to the least.
- Tolerances are relative, in the Frobenius norm.
"""

from cmeframework.tt.amen import LinearSolution, amen_solve
from cmeframework.tt.interpolation import CrossApproximation, cross
from cmeframework.tt.quantized import digit_sizes, quantize, unquantize
from cmeframework.tt.train import TensorTrain, TTOperator

__all__ = [
    "CrossApproximation",
    "LinearSolution",
    "TTOperator",
    "TensorTrain",
    "amen_solve",
    "cross",
    "digit_sizes",
    "quantize",
    "unquantize",
]
