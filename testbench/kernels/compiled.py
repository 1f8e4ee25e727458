"""The decorators that compile hot loops."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # NaN and infinity keep their meaning
    "error_model": "numpy",
    "no_rewrites": True,  # they serve array expressions, and lengthen compilation
}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code between runs if any folder is writable."""
    compiler = partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    try:
        return cast(Function, compiler(cache=True)(function))
    except RuntimeError:  # numba can write neither beside the source nor in the user's cache
        return cast(Function, compiler()(function))


def allocating(function: Function) -> Function:
    """A part of a kernel that returns an array. It does not compile again for each constant."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A part of a kernel that allocates nothing. It compiles sooner, and counts no references."""
    return cast(Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper whose values stay in its caller's registers."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))
