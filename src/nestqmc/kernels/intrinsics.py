"""The few LLVM operations that Numba does not expose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def reverse_bits(typing: Any, x: Any) -> Any:
    """Reverse the low 32 bits of an integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitreverse(args[0])

    return types.uint32(types.uint32), emit


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients at x, unrolled and in the precision of x."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, packed = args
        kind = value.type
        fma = builder.module.declare_intrinsic(
            "llvm.fmuladd", [kind], ir.FunctionType(kind, [kind] * 3)
        )
        terms = [
            context.cast(builder, builder.extract_value(packed, i), coefficients.dtype, x)
            for i in range(coefficients.count)
        ]
        square = builder.fmul(value, value)

        def horner(chain: list[Any]) -> Any:
            total = chain[-1]
            for term in reversed(chain[:-1]):
                total = builder.call(fma, [total, square, term])
            return total

        # Odd and even powers form two chains, which halves the latency.
        return builder.call(fma, [horner(terms[1::2]), value, horner(terms[::2])])

    return x(x, coefficients), emit
