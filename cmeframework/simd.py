"""Vectors of doubles for compiled loops, so that one instruction serves several lanes.

The compiler vectorises neither a very short loop nor an event loop by itself. These operations are written
as LLVM vectors, which it maps to any processor: where there are no vector registers, to plain arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, overload, register_model

operation: Any = intrinsic  # whose annotations count the typing context as an argument


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Vector{width}")
        self.width = width


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.width))


class Vectors:
    """The compiled operations on vectors of one width. A plain number stands for itself in every lane.

    `load` and `store` see a contiguous array as rows of `width` numbers. `smaller` and `larger` give their
    second operand if either is NaN.
    """

    def __init__(self, width: int) -> None:
        self.type, self.llvm_type = _VectorType(width), ir.VectorType(ir.DoubleType(), width)
        self.load, self.store = self._load(), self._store()
        self.splat = self.lanewise(lambda _, a: a, 1)
        self.plus, self.minus, self.times, self.over = map(self._arithmetic, ("fadd", "fsub", "fmul", "fdiv"))
        self.smaller, self.larger = map(self._choice, "<>")

    def lanewise(self, emit: Callable[..., Any], operands: int = 2, result: Any = None) -> Any:
        """A compiled function of vectors or numbers, from one that emits its instructions."""
        result = result or self.type

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(self.spread(context, builder, *pair) for pair in pairs))

        typings = {
            1: lambda context, a: (result(a), generate),
            2: lambda context, a, b: (result(a, b), generate),
            3: lambda context, a, b, c: (result(a, b, c), generate),
        }
        return operation(typings[operands])

    def define_operators(self, jit_options: Any) -> None:
        """Let compiled code write +, -, * and / with a vector on either side."""

        def define(function: Any, compiled: Any) -> None:
            overload(function, jit_options=jit_options)(
                lambda a, b: (lambda a, b: compiled(a, b)) if self.type in (a, b) else None
            )

        for name, compiled in {
            "add": self.plus,
            "sub": self.minus,
            "mul": self.times,
            "truediv": self.over,
        }.items():
            define(getattr(operator, name), compiled)
            define(getattr(operator, f"i{name}"), compiled)

    def spread(self, context: Any, builder: Any, value: Any, kind: Any) -> Any:
        """Emit the vector that a value of the numba type `kind` stands for."""
        if kind == self.type:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(self.llvm_type(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.type.width)(None))

    def _arithmetic(self, instruction: str) -> Any:
        return self.lanewise(lambda ir_, a, b: getattr(ir_, instruction)(a, b, flags=("contract",)))

    def _choice(self, sign: str) -> Any:
        return self.lanewise(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(sign, a, b), a, b))

    def _load(self) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = row_pointer(context, builder, signature, values, self.llvm_type)
            return builder.load(place, align=8, typ=self.llvm_type)

        return operation(lambda typing, array, row: (self.type(array, row), generate))

    def _store(self) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = self.spread(context, builder, values[2], signature.args[2])
            builder.store(vector, row_pointer(context, builder, signature, values, self.llvm_type), align=8)
            return context.get_dummy_value()

        return operation(lambda typing, array, row, vector: (types.none(array, row, vector), generate))


def row_pointer(context: Any, builder: Any, signature: Any, values: Any, kind: ir.VectorType) -> Any:
    """Emit the address of a row, for an operation whose first two arguments are an array and the row."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, kind.as_pointer()), [row], source_etype=kind)
