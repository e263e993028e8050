"""From a dict of channels to the new record in one native call.

In Python, reading the dict and calling through ctypes take three times as long as a small
model's step. The fast call takes only the usual sample. For anything else it takes no step
and returns no bytes, and the caller goes the ordinary way, where all the rules and messages are.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

FastCall = Callable[[Any, Any, float], bytes]
"""Takes the time, the values, and the longest interval that is usual."""

MAYBE_DATES = frozenset((np.datetime64, np.timedelta64, np.ndarray))
"""The types whose float may be a count of ticks, in any unit. The fast call declines them."""

_API = {
    "dict_size": "PyDict_Size",
    "dict_get": "PyDict_GetItem",
    "as_double": "PyFloat_AsDouble",
    "bytes": "PyBytes_FromStringAndSize",
    "error": "PyErr_Occurred",
    "clear_error": "PyErr_Clear",
}
_FASTCALL = 0x80


class _FastCall(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in (*_API, "job", "names", "limits")),
        ("channels", ctypes.c_longlong),
        ("type_offset", ctypes.c_longlong),
        ("maybe_dates", ctypes.c_void_p * len(MAYBE_DATES)),
    )


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class _Address(int):
    """The function's `self`: where its structure is. It keeps alive all that the C points to."""

    kept: object


@cache
def _definition(function: int) -> _MethodDefinition:
    """Kept for ever: Python reads a function's definition even as it frees the function."""
    return _MethodDefinition(b"fast_call", function, _FASTCALL)


def no_fast_call(_time: Any, _values: Any, _longest: float) -> bytes:
    return b""


def make_fast_call(
    code: ctypes.CDLL, job: ctypes.Structure, channels: Sequence[str], limits: np.ndarray
) -> FastCall:
    """Return the fast call to a job of one sample, whose arrays the caller keeps alive."""
    if sys.implementation.name != "cpython":
        return no_fast_call
    api = ctypes.pythonapi

    def address(function: Any) -> int | None:
        return ctypes.cast(function, ctypes.c_void_p).value

    interned: list[Any] = [sys.intern(name) for name in channels]
    names = (ctypes.py_object * len(channels))(*interned)
    places = ctypes.addressof(job), ctypes.addressof(names), limits.ctypes.data
    structure = _FastCall(*(address(api[name]) for name in _API.values()), *places, len(channels))
    structure.type_offset = object.__basicsize__ - ctypes.sizeof(ctypes.c_void_p)
    structure.maybe_dates[:] = [id(kind) for kind in MAYBE_DATES]
    ctypes.c_void_p.in_dll(code, "address_of").value = address(api.PyLong_AsVoidPtr)
    definition = _definition(address(code.fast_call))
    own = _Address(ctypes.addressof(structure))
    own.kept = structure, job, names, limits
    signature = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    fast_call: FastCall = signature(("PyCFunction_NewEx", api))(ctypes.byref(definition), own, None)
    return fast_call
