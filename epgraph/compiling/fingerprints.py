"""A digest of all that goes into a kernel's machine code.

numba copies into a kernel every function that it calls and every constant that it reads, from any
file, yet watches only the kernel's own file. This follows those references. It reads the loaded
code and not the files, so a comment costs no compilation, and an edit under a running process
cannot label old code as new.
"""

import hashlib
import re
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import builtin_registry
from numba.extending import _Intrinsic


def fingerprint(kernel: Any) -> bytes:
    """Equal for two kernels only if they, and all of their package that they use, are the same."""
    parts = _Walk({_package(kernel.__module__), _package(__name__)}).parts(kernel)
    return hashlib.sha256("\n".join(parts).encode()).digest()


class _Walk:
    def __init__(self, packages: set[str]) -> None:
        self._packages = packages
        self._seen: set[FunctionType] = set()

    def parts(self, value: Any) -> Iterator[str]:
        if isinstance(value, Dispatcher):
            yield from self.parts((value.targetoptions, value.py_func))
        elif isinstance(value, _Intrinsic):
            yield from self.parts(value._defn)
        elif isinstance(value, FunctionType):
            yield f"{value.__module__}.{value.__qualname__}"
            if _package(value.__module__) in self._packages and value not in self._seen:
                self._seen.add(value)
                yield from self.parts(self._ingredients(value))
        elif isinstance(value, CodeType):
            yield from self.parts((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, dict):
            yield from self.parts(sorted(value.items(), key=lambda item: repr(item[0])))
        elif isinstance(value, set | frozenset):
            yield from sorted(map(repr, value))
        elif isinstance(value, tuple | list):
            yield f"{len(value)}{getattr(value, '_fields', '')}"
            for item in value:
                yield from self.parts(item)
        elif isinstance(value, type | ModuleType):
            yield f"{value.__name__}{vars(value).get('_fields', '')}"
        else:
            yield re.sub(r" at 0x\w+", "", repr(value))

    def _ingredients(self, function: FunctionType) -> list[Any]:
        names = list(dict.fromkeys(_names(function.__code__)))
        read = [function.__globals__[name] for name in names if name in function.__globals__]
        read += [cell.cell_contents for cell in function.__closure__ or ()]
        for module in read:  # which grows, for a name such as package.module.function
            if isinstance(module, ModuleType) and _package(module.__name__) in self._packages:
                members = [vars(module)[name] for name in names if name in vars(module)]
                read += [each for each in members if not any(each is old for old in read)]
        overloads = [
            (template._overload_func, template._jit_options)
            for overloaded, kind in builtin_registry.globals
            if overloaded is function
            for template in kind.templates
        ]
        return [function.__code__, function.__defaults__, read, overloads]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]
