"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from nestqmc import _checks

Progress = bool | Callable[[float, float], None] | None


@contextlib.contextmanager
def reporter(progress: Progress) -> Iterator[Callable[[float, float], None]]:
    """Give the function to call with the cost spent and the cost planned."""
    if callable(progress):
        yield progress
        return
    _checks.instance("progress", progress, bool, type(None))
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal if progress is None else progress):
        yield lambda spent, planned: None
        return
    from tqdm.auto import tqdm

    # Unasked, the bar stays out of the way of short runs.
    with tqdm(unit=" evals", unit_scale=True, leave=False, delay=0 if progress else 0.5) as bar:

        def advance(spent: float, planned: float) -> None:
            bar.total = planned
            bar.update(spent - bar.n)

        yield advance
