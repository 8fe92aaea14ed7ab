# SPDX-License-Identifier: GPL-3.0-or-later
"""All our uses of Numba's private parts. Each falls back to plain compilation where this Numba differs."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numba
from numba.core import caching, codegen, cpu

_PYTHON_WRAPPER = "_ZN7cpython"  # how the name of a function's way in from Python begins
_Library: Any = getattr(codegen, "JITCodeLibrary", None)
_OPTIONS = getattr(cpu, "CPUTargetOptions", None)


def reference_counts(are_kept: bool) -> dict[str, bool]:
    """Return the option that keeps or drops them. Where they are dropped, the tracker takes a quarter less time."""
    return {"_nrt": are_kept} if hasattr(_OPTIONS, "_nrt") else {}


def share(function: Callable, options: dict[str, object]) -> object:
    """Let kernels call `function`, and return what must be kept alive for that.

    The public `register_jitable` compiles it again for each kind of caller, which takes a tenth longer.
    """
    try:
        from numba.core.typing.templates import infer_global
    except ImportError:
        return numba.extending.register_jitable(**options)(function)
    compiled = numba.njit(**options)(function)
    infer_global(function, numba.types.Dispatcher(compiled))
    return compiled


def _is_inner(library: codegen.CodeLibrary) -> bool:
    names = (function.name for function in library._final_module.functions)
    return library.name != "nrt" and not any(name.startswith(_PYTHON_WRAPPER) for name in names)


def can_skip_inner_code() -> bool:
    steps = "_optimize_final_module", "_finalize_final_module", "get_pointer_to_function"
    return all(hasattr(_Library, name) for name in steps) and hasattr(getattr(codegen, "JITCPUCodegen", 0), "set_env")


@contextlib.contextmanager
def machine_code_for_kernels_only() -> Iterator[None]:
    """Spare LLVM the routines. Numba optimises and emits each with all that it calls, and then does so again for its
    caller. Only the kernel's own copy ever runs, so the rest, three quarters of the work, is left out.
    """
    if not can_skip_inner_code():
        yield
        return
    optimise = _Library._optimize_final_module
    emit = _Library._finalize_final_module
    set_env = codegen.JITCPUCodegen.set_env

    def emit_kernel(library: codegen.CodeLibrary) -> None:
        library._finalized = _is_inner(library) or emit(library) or True

    def set_emitted_env(generator: codegen.Codegen, name: str, env: object) -> None:
        if generator._engine.is_symbol_defined(name):
            set_env(generator, name, env)

    with (
        mock.patch.object(_Library, "_optimize_final_module", lambda library: _is_inner(library) or optimise(library)),
        mock.patch.object(_Library, "_finalize_final_module", emit_kernel),
        mock.patch.object(codegen.JITCPUCodegen, "set_env", set_emitted_env),
    ):
        yield


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "big")


class _CheckedFiles(getattr(caching, "IndexDataCacheFile", object)):  # type: ignore[misc]
    """Takes a damaged cache file for a missing one, so that its kernel is compiled again."""

    def _dump(self, item: object) -> bytes:
        data = super()._dump(item)
        return data + _checksum(data)  # pickle ignores what follows

    def _load_data(self, name: str) -> object:
        data = Path(self._data_path(name)).read_bytes()
        return super()._load_data(name) if len(data) > 4 and _checksum(data[:-4]) == data[-4:] else None

    def _load_index(self) -> object:
        try:
            return super()._load_index()
        except Exception:  # unpickling raises many kinds
            return {}


def check_cache_files(kernel: object) -> None:
    files = getattr(getattr(kernel, "_cache", None), "_cache_file", None)
    if all(hasattr(files, name) for name in ("_dump", "_load_data", "_load_index", "_data_path")):
        files.__class__ = _CheckedFiles
