"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome for one sample. The numbers do not change between releases."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    TIME_LIMIT = 4
    NUMERICAL_ERROR = 5
    INVALID_DATA = 6
