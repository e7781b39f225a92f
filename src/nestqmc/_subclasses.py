"""Users' subclasses of a method's parts. A part holds settings, and the code that runs is ours."""

import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from nestqmc import _checks

_M = TypeVar("_M")
_ADVICE = {
    "smoothing": "; give a function of your own to nestqmc.Smoothing",
    "proxy": "; give a regressor of your own as Proxy(model=…)",
    "inner": "; give a function of your own to samplers.PointSet",
    "outer": "; give a function of your own to samplers.PointSet",
}


def with_base_parts(method: _M) -> _M:
    """Return a method whose parts are of the classes that will run, and warn of what is lost."""
    changes = {}
    for name in (x.name for x in fields(method)):  # type: ignore[arg-type]
        kinds = type(part := getattr(method, name)).__mro__
        if not (ours := [x for x in kinds if x.__module__.startswith("nestqmc.")]):
            continue
        if not (theirs := [x for x in kinds if x not in ours[0].__mro__]):
            continue
        added = _added(theirs, ours[0])
        if name in ("inner", "outer"):
            # A sampler's attributes are read, and its private methods called.
            lost = [x for x in added if x in ("uniform", "normal")]
            runs = not lost or len(lost) < len(added)
        else:
            lost, runs = added, False
        if lost:
            _checks.warn(
                f"{name}: nothing uses the {' or '.join(lost)} of {kinds[0].__name__}, so it runs "
                f"as a plain {ours[0].__name__}{_ADVICE.get(name, '')}"
            )
        if not runs:
            changes[name] = copy.copy(part)
            object.__setattr__(changes[name], "__class__", ours[0])
    return replace(method, **changes) if changes else method  # type: ignore[type-var]


def _added(subclasses: list[type], base: Any) -> list[str]:
    """Return the names that some subclasses define, but for new defaults of the base's fields."""
    names: list[str] = []
    for kind in subclasses:
        own = vars(kind)
        inherited = [x for b in kind.__bases__ if is_dataclass(b) for x in fields(b)]
        declared = {
            k: x for k, x in own.get("__dataclass_fields__", {}).items() if x not in inherited
        }
        known = {x.name for x in fields(base)} if is_dataclass(base) else set()
        special = {x for x in own if x.startswith(("__", "_abc_")) and x != "__call__"}
        names += sorted((own.keys() | declared.keys()) - special - (known & declared.keys()))
    return names
