"""Keeps `torch.compile` out of the solver, whose loop depends on its data."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch._C._dynamo.eval_frame import _FrameAction, _FrameExecStrategy, set_code_exec_strategy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def never_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `torch.compiler.disable`, which would spend seconds importing the compiler for users who never compile."""
    disabled = torch._disable_dynamo(function)

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        may_be_traced = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if may_be_traced else function)(*arguments, **keywords)

    # The wrapper itself would otherwise be compiled anew for each combination of arguments.
    set_code_exec_strategy(call.__code__, _FrameExecStrategy(_FrameAction.SKIP, _FrameAction.DEFAULT))
    return wraps(function)(call)
