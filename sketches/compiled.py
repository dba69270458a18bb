"""How the kernels are compiled, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Floats = npt.NDArray[np.floating[Any]]
Integers = npt.NDArray[np.int64]
Mask = npt.NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_njit: Any = numba.njit
# No fastmath: results must not depend on the processor.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compiles a function on first use, and caches the machine code on disk."""
    return cast(_Function, _njit(**_OPTIONS)(function))


def hot_kernel(function: _Function) -> _Function:
    """Compiles a function that allocates nothing, which spares it reference counting on every row."""
    return cast(_Function, _njit(**_OPTIONS, _nrt=False)(function))


def inlined(function: _Function) -> _Function:
    """Compiles a small step of a kernel into its callers."""
    return cast(_Function, _njit(**_OPTIONS, _nrt=False, forceinline=True)(function))
