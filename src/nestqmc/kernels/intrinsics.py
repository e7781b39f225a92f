"""An LLVM operation that Numba does not expose."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def reverse_bits(typing: Any, x: Any) -> Any:
    """Reverse the low 32 bits of an integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitreverse(args[0])

    return types.uint32(types.uint32), emit
