"""The structures of lisco.h, filled from Python. That header alone declares their fields."""

import ctypes
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

SCALARS: dict[str, Any] = {
    "double": np.float64,
    "float": np.float32,
    "int32_t": np.int32,
    "int16_t": np.int16,
    "uint8_t": np.uint8,
}

_STRUCT = re.compile(r"typedef struct \{(.*?)\} lisco_(\w+);", re.DOTALL)
_FIELD = re.compile(r"^ +(?:const )?(?:lisco_)?(\w+) (\*?)(\w+);", re.MULTILINE)

_types: dict[str, Any] = dict(SCALARS)
_fields: dict[str, dict[str, tuple[str, bool]]] = {}  # each one's type, and whether it points to that
for _body, _kind in _STRUCT.findall(Path(__file__).with_name("lisco.h").read_text("utf-8")):
    _fields[_kind] = {name: (kind, bool(star)) for kind, star, name in _FIELD.findall(_body)}
    _layout = [(name, np.uintp if is_pointer else _types[kind]) for name, (kind, is_pointer) in _fields[_kind].items()]
    _types[_kind] = np.dtype(_layout, align=True)


def fields_of(kind: str) -> dict[str, tuple[str, bool]]:
    """Each field's type, and whether it points to that."""
    return _fields[kind]


class Struct:
    """A ``lisco_KIND``, whose fields are also its attributes. It keeps alive what it points to.

    A pointer takes an array, which is copied only if it has another type or is not contiguous, or a list of
    ``Struct``. A field that is left out, or None, is zero. The fields cannot change, but the arrays' contents can.
    """

    def __init__(self, kind: str, /, **fields: Any) -> None:
        self.struct_kind, self.record = kind, np.zeros(1, _types[kind])
        self._targets: list[Any] = []
        self._as_parameter_ = ctypes.c_void_p(self.record.ctypes.data)
        for name, value in fields.items():
            target, is_pointer = _fields[kind][name]
            if value is None:
                pass
            elif not is_pointer:
                self.record[name] = value.record if target in _fields else value
            elif isinstance(value, list):
                self._point(name, np.array([each.record[0] for each in value], _types[target]))
            else:  # the structures that come as rows of a table hold only integers, and code is an address
                value = np.ascontiguousarray(value, np.int32 if target in _fields else SCALARS.get(target, np.uintp))
                self._point(name, value)
            setattr(self, name, value)

    def _point(self, name: str, array: Any) -> None:
        self._targets.append(array)
        self.record[name] = array.ctypes.data

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    def replace(self, **fields: Any) -> "Struct":
        given = {name: value for name, value in vars(self).items() if name in _fields[self.struct_kind]}
        return Struct(self.struct_kind, **given | fields)
