"""Where the user's functions run: on threads or on any executor, in pieces of a useful size."""

from nestqmc.execution.workers import check_interrupt

__all__ = ["check_interrupt"]
