"""The names by which a graph's text refers to classes.

A class of the library has its bare name, such as "L1", which outlasts a move to another module. A user's class has
"module:name:place", where the place tells apart the classes that one module has defined under one name.
"""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

from torchspock.cones.base import Cone
from torchspock.model.term import Term
from torchspock.settings import Settings

_SCRIPTS = ("__main__", "__mp_main__")
# The lists only grow, and keep their classes alive, so that a place never passes to another class.
_NAMESAKES: dict[str, list[type]] = {}


def _family(kind: Any) -> Iterator[type]:
    yield kind
    for child in kind.__subclasses__():
        yield from _family(child)


def _namesakes(name: str) -> list[type]:
    """Give the terms, cones and settings of this name, in the order in which they were first met."""
    known = _NAMESAKES.setdefault(name, [])
    for base in (Settings, Cone, Term):
        for kind in _family(base):
            if kind.__qualname__ == name and kind not in known:
                known.append(kind)
    return known


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "torchspock"


def _has_fields(kind: Any, names: Collection[str]) -> bool:
    return dataclasses.is_dataclass(kind) and set(names) <= {field.name for field in dataclasses.fields(kind)}


def name_of(kind: type) -> str:
    if _is_ours(kind):
        return kind.__qualname__
    in_module = [other for other in _namesakes(kind.__qualname__) if other.__module__ == kind.__module__]
    return f"{kind.__module__}:{kind.__qualname__}:{in_module.index(kind)}"


def class_named(text: str, attributes: Collection[str]) -> type:
    """Find the class that `name_of` gave this `text`, and whose objects have these `attributes`."""
    if ":" in text:
        module, name, place = text.rsplit(":", 2)
        users = [kind for kind in _namesakes(name) if not _is_ours(kind)]
        found = [kind for kind in users if kind.__module__ == module][: int(place) + 1]
        # What one process runs as a script, another may import.
        found = found or [kind for kind in users if module in _SCRIPTS or kind.__module__ in _SCRIPTS]
        name = f"{module}.{name}"
    else:
        # Format 1 gave users' classes bare names too, so one of those is meant where ours does not fit.
        name = text
        found = sorted(_namesakes(name), key=lambda kind: (_has_fields(kind, attributes), _is_ours(kind)))
    if not found:
        raise RuntimeError(f"this program uses a {name}, so import the module that defines that class first")
    return found[-1]
