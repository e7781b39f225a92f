"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from nestqmc import _checks

Progress = bool | Callable[[float, float], None] | None

# Unasked, the bar stays out of the way of runs shorter than this.
_DELAY_SECONDS = 0.5
_REDRAW_SECONDS = 0.2


@contextlib.contextmanager
def reporter(progress: Progress, unit: str = "evals") -> Iterator[Callable[[float, float], None]]:
    """Give the function to call with the cost spent and the cost expected."""
    if callable(progress):
        yield progress
        return
    progress = _checks.plain(progress)
    _checks.instance("progress", progress, bool, type(None))
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal if progress is None else progress):
        yield lambda spent, expected: None
        return
    from tqdm.auto import tqdm

    delay, ended, drawing = 0 if progress else _DELAY_SECONDS, threading.Event(), threading.Lock()
    style = {"unit": f" {unit}", "unit_scale": unit == "evals"}
    with tqdm(**style, leave=False, delay=delay, miniters=0) as bar:

        def advance(spent: float, expected: float) -> None:
            with drawing:
                bar.total = expected
                bar.update(spent - bar.n)

        def keep_alive() -> None:
            # A slow model's first call, or the compiler, may hold the run's own thread for long.
            while not ended.wait(_REDRAW_SECONDS):
                with drawing:
                    bar.update(0)

        clock = threading.Thread(target=keep_alive, name="nestqmc-bar", daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            ended.set()
            clock.join()
