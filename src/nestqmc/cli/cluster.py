"""Run a command's or a script's blocks on a Dask scheduler."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def connect(address: str) -> Iterator[dict[str, Any]]:
    """Give the keywords with which `estimate` uses the cluster."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install nestqmc with its extra [dask]") from None
    with Client(address, timeout=10, set_as_default=False) as client:
        for source in _modules_beside_script():
            client.upload_file(source, load=False)
        threads = sum(client.nthreads().values())
        if not threads:
            print(f"waiting for workers to join {address}", file=sys.stderr)
        yield {"executor": client.get_executor(pure=False), "workers": threads or None}


def _modules_beside_script() -> list[str]:
    """Return the modules that a script imported from its own folder, which workers lack."""
    script = Path(sys.argv[0]).resolve()
    files = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    paths = (Path(file).resolve() for file in files if file)
    beside = (path for path in paths if path.parent == script.parent and path != script)
    return [str(path) for path in beside if not (script.parent / "__init__.py").exists()]
