"""Points a warning at the line that the user wrote."""

import inspect


def depth_of_caller() -> int:
    """Give the `stacklevel` of the nearest frame that is the user's."""
    frame = inspect.currentframe()
    depth = 0
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchspock"):
        frame = frame.f_back
        depth = depth + 1
    return depth
