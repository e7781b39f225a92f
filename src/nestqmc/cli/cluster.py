"""Run a command's or a script's blocks on a Dask scheduler, and notice if that is lost."""

import asyncio
import contextlib
import logging
import sys
import threading
import weakref
from collections.abc import Iterator
from concurrent import futures
from pathlib import Path
from typing import Any

# Enough for a scheduler that was started just before the command to come up.
_CONNECT_SECONDS = 5
# How often the connection is looked at.
_WATCH_SECONDS = 0.1
# A task may fail a moment before the connection is seen to have closed.
_GRACE_SECONDS = 0.5
# Each of these logs tracebacks of its own when a scheduler goes.
_LOGGERS = ("distributed", "tornado", "asyncio", "concurrent.futures")


@contextlib.contextmanager
def connect(address: str, advice: str = "") -> Iterator[dict[str, Any]]:
    """Give the keywords with which `estimate` uses the cluster.

    If the cluster fails, whatever that raised becomes a ConnectionError that ends with `advice`.
    """
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError, resolve_address
    except ImportError:
        raise ValueError("--scheduler needs Dask: install nestqmc with its extra [dask]") from None
    from nestqmc.cli import script_modules

    with _silenced_logs():
        try:
            # A client that fails on a malformed address hangs when it is collected.
            resolve_address(address)
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError:
            raise ConnectionError(f"no Dask scheduler answers at {address}") from None
        except ValueError as error:
            raise ValueError(f"--scheduler {address} is not an address: {error}") from None
        with client, _watched(client) as (executor, lost):
            try:
                script_modules.lend(client, Path(sys.argv[0]))
                threads = sum(client.nthreads().values())
                if not threads:
                    print(f"waiting for workers to join {address}", file=sys.stderr)
                yield {"executor": executor, "workers": threads or None}
            except (Exception, asyncio.CancelledError) as error:
                if lost.wait(_GRACE_SECONDS) or isinstance(error, CommClosedError):
                    fault = f"lost the Dask scheduler at {address}"
                elif isinstance(error, KilledWorker):
                    fault = f"workers of the Dask scheduler at {address} kept dying on one task"
                elif isinstance(error, futures.CancelledError | asyncio.CancelledError):
                    fault = f"the Dask scheduler at {address} cancelled the run's tasks"
                else:
                    raise
                raise ConnectionError(f"{fault}; {advice}" if advice else fault) from error


@contextlib.contextmanager
def _watched(client: Any) -> Iterator[tuple[futures.Executor, threading.Event]]:
    """Give an executor whose futures fail once the scheduler is lost, and an event that says so.

    Left alone, Dask spends its timeout on each further call, and never ends a future whose result
    it was fetching.
    """
    executor, stream = client.get_executor(pure=False), client.scheduler_comm
    lost, finished, lock = threading.Event(), threading.Event(), threading.Lock()
    submitted: weakref.WeakSet[futures.Future[Any]] = weakref.WeakSet()
    submit = executor.submit

    def submit_watched(*arguments: Any, **keywords: Any) -> futures.Future[Any]:
        with lock:
            if lost.is_set():
                raise ConnectionError
            submitted.add(future := submit(*arguments, **keywords))
        return future

    def watch() -> None:
        while not stream.closed():
            if finished.wait(_WATCH_SECONDS):
                return
        with lock:
            lost.set()
        for future in list(submitted):
            with contextlib.suppress(futures.InvalidStateError):
                future.set_exception(ConnectionError())
        client.loop.add_callback(client.rpc.close)

    # A wrapper would hide that this is Dask's executor, by which a run finds the client.
    executor.submit = submit_watched
    watcher = threading.Thread(target=watch, name="nestqmc-scheduler", daemon=True)
    watcher.start()
    try:
        yield executor, lost
    finally:
        finished.set()
        watcher.join()


@contextlib.contextmanager
def _silenced_logs() -> Iterator[None]:
    # Dask gives some of its modules handlers of their own.
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(_LOGGERS)]
    with contextlib.ExitStack() as restore:
        for logger in map(logging.getLogger, names):
            restore.callback(setattr, logger, "handlers", logger.handlers)
            restore.callback(setattr, logger, "propagate", logger.propagate)
            logger.handlers, logger.propagate = [logging.NullHandler()], False
        yield
