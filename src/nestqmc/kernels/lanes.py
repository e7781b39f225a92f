"""Formulas that are written once, and compile to one value or to wide vectors of them.

A polynomial is a long chain of dependent steps. LLVM's vectoriser runs one register's worth of it
at a time, and the processor then mostly waits. A vector of several registers keeps it busy, and
compiles far faster. Each operation rounds alike at any width.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# A vector fills four AVX2 registers. Two or eight take a third longer.
_VECTOR_BITS = 1024
_FLOATS = {32: ir.FloatType(), 64: ir.DoubleType()}


def _operator(for_floats: str, for_integers: str, *leading: str) -> Callable[..., "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        build = getattr(self.builder, for_floats if self.is_float else for_integers)
        return Lanes(self.builder, build(*leading, self.value, self.like(other).value))

    return apply


class Lanes:
    """Floats or signed integers in the code that is being built, with Python's operators."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self._count = getattr(value.type, "count", 0)
        self._element = value.type.element if self._count else value.type
        self.is_float = not isinstance(self._element, ir.IntType)
        self.bits = 32 if self._element == _FLOATS[32] else getattr(self._element, "width", 64)

    __add__, __sub__ = _operator("fadd", "add"), _operator("fsub", "sub")
    __mul__, __truediv__ = _operator("fmul", "mul"), _operator("fdiv", "sdiv")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    __xor__ = _operator("", "xor")
    __lt__ = _operator("fcmp_ordered", "icmp_signed", "<")
    __gt__ = _operator("fcmp_ordered", "icmp_signed", ">")

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def like(self, other: Any) -> "Lanes":
        """Return a number as lanes of this type."""
        if isinstance(other, Lanes):
            return other
        one = ir.Constant(self._element, float(other) if self.is_float else int(other))
        many = ir.Constant(self.value.type, [one] * self._count) if self._count else one
        return Lanes(self.builder, many)

    def fma(self, factor: Any, term: Any) -> "Lanes":
        """Return self·factor + term, rounded once where the processor can."""
        kind = self.value.type
        name = "llvm.fmuladd." + f"v{self._count}" * bool(self._count) + f"f{self.bits}"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind] * 3), name
        )
        values = [self.like(x).value for x in (self, factor, term)]
        return Lanes(self.builder, self.builder.call(function, values))

    def choose(self, yes: "Lanes", no: "Lanes") -> "Lanes":
        """Return `yes` where this comparison holds, and elsewhere `no`."""
        return Lanes(self.builder, self.builder.select(self.value, yes.value, no.value))

    def view(self) -> "Lanes":
        """Return the bits of floats as integers, or the other way round."""
        return self._cast("bitcast", ir.IntType(self.bits) if self.is_float else _FLOATS[self.bits])

    def to_float(self, bits: int) -> "Lanes":
        """Return the values of small integers. Only AVX-512 converts those of 64 bits at once."""
        return self._cast("trunc", ir.IntType(32))._cast("sitofp", _FLOATS[bits])

    def _cast(self, how: str, element: Any) -> "Lanes":
        kind = ir.VectorType(element, self._count) if self._count else element
        return Lanes(self.builder, getattr(self.builder, how)(self.value, kind))


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate a polynomial, given from its lowest power."""
    square = x * x

    def horner(chain: Sequence[float]) -> Lanes:
        total = x.like(chain[-1])
        for term in reversed(chain[:-1]):
            total = total.fma(square, term)
        return total

    # Odd and even powers form two chains, which halves the latency.
    return horner(coefficients[1::2]).fma(x, horner(coefficients[::2]))


def of_value(formula: Callable[[Lanes], Lanes]) -> Any:
    """Return the formula as a function of one float, which kernels can call."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return formula(Lanes(builder, args[0])).value

    return intrinsic(lambda typing, x: (x(x), generate))


def of_array(formula: Callable[[Lanes, int], Lanes]) -> Any:
    """Return a function of two flat arrays, with which kernels map the first into the second.

    The formula takes the first's entries, and the bits in one of the second's. Entries are read in
    order, and each before its own result is written.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        source, out = (context.make_array(kind)(context, builder, x) for kind, x in pairs)
        bits, size, start = signature.args[1].dtype.bitwidth, out.nitems, cgutils.intp_t(0)
        for count in (_VECTOR_BITS // bits, 1):
            end = builder.and_(size, size.type(-count))
            with cgutils.for_range_slice(builder, start, end, size.type(count)) as (at, _):
                x = Lanes(builder, builder.load(_vector_at(builder, source, at, count), align=1))
                builder.store(formula(x, bits).value, _vector_at(builder, out, at, count), align=1)
            start = end
        return context.get_dummy_value()

    def signature(typing: Any, source: Any, out: Any) -> Any:
        flat = all(x.ndim == 1 and x.layout == "C" for x in (source, out))
        return (types.void(source, out), generate) if flat else None

    return intrinsic(signature)


def _vector_at(builder: Any, array: Any, at: Any, count: int) -> Any:
    first = builder.gep(array.data, [at])
    return builder.bitcast(first, ir.VectorType(first.type.pointee, count).as_pointer())
