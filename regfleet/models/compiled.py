"""Plain Python that numba turns into machine code. numba is imported only when a kernel is needed.

A `kernel` is called from Python, and has the one signature that its annotations give, so that no
later call can need the compiler. A `helper` is called from kernels, or from Python as it stands.
"""

import os
import sys
from collections.abc import Callable
from functools import cache, wraps
from hashlib import blake2b
from math import isnan
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np

from regfleet.models.arrays import Floats, Ints
from regfleet.models.records import Rows, dtype_of

Floats2 = Annotated[Floats, 2]  # with that many axes
Floats3 = Annotated[Floats, 3]
Ints2 = Annotated[Ints, 2]

F = TypeVar("F", bound=Callable[..., Any])

_kernels: list[Callable[..., Any]] = []
_new_helpers: list[Callable[..., Any]] = []


def helper(function: F) -> F:
    _new_helpers.append(function)
    return function


def kernel(function: F) -> F:
    _kernels.append(function)

    @wraps(function)
    def call(*args: Any) -> Any:
        return _compiled(function)(*args)

    return cast(F, call)


@helper
def given(value: float, default: float) -> float:
    return default if isnan(value) else value


@helper
def clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def load_kernels(spare_folder: Path | None = None) -> None:
    """Compile all that have been imported, or read them from numba's cache.

    That is beside the package or in the user's cache folder. Where neither can be written to, it
    is `spare_folder`, for this process and those that it starts.
    """
    import numba

    if spare_folder and not all(map(_can_cache, _kernels)):
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(spare_folder.absolute())
    for function in _kernels:
        _compiled(function)


@cache
def _compiled(function: Callable[..., Any]) -> Any:
    from numba import extending, njit

    _leave_out_blas()
    while _new_helpers:
        extending.register_jitable(error_model="numpy", forceinline=True)(_new_helpers.pop())
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    # numba would notice a change only in the kernel's own file, and not in those of its helpers.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent)}"
    cached = _can_cache(function)
    return njit([signature], error_model="numpy", cache=cached, no_cfunc_wrapper=True)(function)


@cache
def _leave_out_blas() -> None:
    """numba would load SciPy's only to see that it is there, which takes 13 MB in each process."""
    if (name := "scipy.linalg.cython_blas") not in sys.modules:
        sys.modules[name] = cast(Any, None)
        try:
            import numba.np.arraymath  # noqa: F401
        finally:
            del sys.modules[name]


def _can_cache(function: Callable[..., Any]) -> bool:
    from numba import njit

    try:
        njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


def _numba_type(hint: Any) -> Any:
    from numba import from_dtype, types

    axes = 1
    if get_origin(hint) is Annotated:
        hint, axes = get_args(hint)
    if get_origin(hint) is Rows:
        return types.Array(from_dtype(dtype_of(*get_args(hint))), 1, "C")
    if get_origin(hint) is np.ndarray:
        return types.Array(from_dtype(np.dtype(*get_args(get_args(hint)[1]))), axes, "A")
    return from_dtype(np.dtype(hint))


@cache
def _source_digest(own_folder: Path) -> str:
    """Of the folders from which a kernel can take helpers, rows and constants."""
    root = Path(__file__).parents[1]
    folders = root / "models", root / "controllers", own_folder
    files = sorted({file for folder in folders for file in folder.rglob("*.py")})
    return blake2b(b"".join(map(Path.read_bytes, files)), digest_size=6).hexdigest()
