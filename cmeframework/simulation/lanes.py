"""A block of paths side by side: arithmetic, conditions, random numbers and logarithms in each lane.

`Lanes` is a numba type of `WIDTH` doubles that has the arithmetic operators, also with a plain number on one
side. As in the register machine, a condition is 1 or 0.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from cmeframework.simd import Vectors, operation, row_pointer
from cmeframework.simulation.machine import inner_kernel

# Four registers of AVX2: enough to hide the latency of a step, and to share the decoding of a formula.
WIDTH = 16

Lanes: TypeAlias = Any

_VECTORS = Vectors(WIDTH)
_lanewise = _VECTORS.lanewise
_REALS, _WORDS = _VECTORS.llvm_type, ir.VectorType(ir.IntType(64), WIDTH)
_ONE_BITS, _MANTISSA_BITS = 0x3FF0_0000_0000_0000, 52


def _all(kind: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(kind, [value] * WIDTH)


def _comparison(sign: str) -> Any:
    return _lanewise(
        lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(sign, a, b), _all(_REALS, 1.0), _all(_REALS, 0.0))
    )


def _holds(builder: Any, condition: Any) -> Any:
    return builder.fcmp_unordered("!=", condition, _all(_REALS, 0.0))


def _anywhere(builder: Any, condition: Any) -> Any:
    bits = builder.bitcast(_holds(builder, condition), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, ir.IntType(WIDTH)(0))


def _function(name: str) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        signature = ir.FunctionType(_REALS, [_REALS])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), [a]
        )

    return _lanewise(emit, 1)


get, put, splat = _VECTORS.load, _VECTORS.store, _VECTORS.splat
smaller, larger = _VECTORS.smaller, _VECTORS.larger
less, at_most, equal = _comparison("<"), _comparison("<="), _comparison("==")
where = _lanewise(lambda ir_, condition, a, b: ir_.select(_holds(ir_, condition), a, b), 3)
anywhere = _lanewise(_anywhere, 1, types.boolean)
floor, root = _function("floor"), _function("sqrt")


_VECTORS.define_operators({"forceinline": True})


@operation
def uniforms(typing: Any, streams: Any, row: Any) -> Any:
    """Two independent numbers strictly between 0 and 1 in each lane, of 32 bits each.

    They are the halves of one step of xoshiro256+, whose state is four rows of `streams` from `row` on.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def shifted(word: Any, left: int) -> Any:
            return (builder.shl if left > 0 else builder.lshr)(word, _all(_WORDS, abs(left)))

        def fraction(mantissa: Any) -> Any:
            from_one = builder.bitcast(builder.or_(mantissa, _all(_WORDS, _ONE_BITS)), _REALS)
            return builder.fsub(from_one, _all(_REALS, 1 - 2.0**-33))

        first = row_pointer(context, builder, signature, values, _WORDS)
        places = [builder.gep(first, [ir.IntType(64)(k)], source_etype=_WORDS) for k in range(4)]
        a, b, c, d = (builder.load(place, align=8, typ=_WORDS) for place in places)
        word, c, d = builder.add(a, d), builder.xor(c, a), builder.xor(d, b)
        rotated = builder.or_(shifted(d, 45), shifted(d, -19))
        state = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted(b, 17)), rotated
        for place, value in zip(places, state, strict=True):
            builder.store(value, place, align=8)
        halves = shifted(shifted(word, -32), 20), shifted(shifted(word, 32), -12)
        return context.make_tuple(builder, signature.return_type, [*map(fraction, halves)])

    return types.UniTuple(_VECTORS.type, 2)(streams, row), generate


def _exponent(builder: Any, a: Any) -> Any:
    """The power of two that leaves a mantissa between √½ and √2."""
    bits = builder.bitcast(builder.fmul(a, _all(_REALS, math.sqrt(2))), _WORDS)
    biased = builder.lshr(bits, _all(_WORDS, _MANTISSA_BITS))
    # AVX2 cannot convert long integers, but a small one can be read as the mantissa of 2^52.
    large = builder.or_(biased, _all(_WORDS, int(np.float64(2.0**52).view(np.int64))))
    return builder.fsub(builder.bitcast(large, _REALS), _all(_REALS, 2.0**52 + 1023))


def _mantissa(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(builder.fmul(a, _all(_REALS, math.sqrt(2))), _WORDS)
    power = builder.sub(builder.and_(bits, _all(_WORDS, 0x7FF << _MANTISSA_BITS)), _all(_WORDS, _ONE_BITS))
    return builder.bitcast(builder.sub(builder.bitcast(a, _WORDS), power), _REALS)


_exponent_of, _mantissa_of = _lanewise(_exponent, 1), _lanewise(_mantissa, 1)


@inner_kernel(forceinline=True)
def logarithm(a: Lanes) -> Lanes:
    """Of positive, normal numbers, by the series of 2 artanh((m - 1) / (m + 1)). It errs by under 1e-10."""
    mantissa = _mantissa_of(a)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    series = 2.0 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11)))))
    return _exponent_of(a) * math.log(2.0) + s * series
