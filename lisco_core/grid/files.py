"""Tells a grid's file by its content, and reads a case from any source. It is quick to import."""

import json
import os
import re
from collections.abc import Collection
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lisco_core.errors import InvalidInputError
from lisco_core.extras import missing_extra

if TYPE_CHECKING:
    from lisco_core.grid.case import Case

_MAT = re.compile(rb"MATLAB \d\.\d MAT")
_NET = re.compile(r'\s*\{[^{]{0,200}"_class"\s*:\s*"pandapowerNet"')
_M = re.compile(r"^(function +mpc|mpc\.\w+) *=", re.MULTILINE)  # text in YAML would be indented
_HEAD = 2**16  # bytes, which may all be comments


def document(
    source: Any,
    vary: Collection[str] = ("loads", "load_scale"),
    *,
    spread: float = 0.1,
    shed_price: float | None = None,
) -> dict[str, Any]:
    """The optimal power flow of a pandapower net, or of a pandapower or MATPOWER file.

    ``vary`` chooses the parameters: `loads`, `load_scale`, `available`, `price`, `branch_status` and `gen_status`.
    Training draws each load and price within ``spread`` of its own value. ``shed_price`` lets load go unserved.
    """
    from lisco_core.grid.formulation import formulate

    return formulate(read_case(source), vary, spread, shed_price)


def read_case(source: Any) -> "Case":
    """What is in service, with the elements' names in the order of a document's entries."""
    from lisco_core.grid.case import Case

    if isinstance(source, Case):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            return parse_case(path.read_bytes(), path.stem)
        except OSError as error:
            raise InvalidInputError(f"Cannot read {path}: {error.strerror}.") from None
    if not hasattr(source, "ext_grid"):
        raise InvalidInputError(f"A grid is a pandapower net or a file's path, not {type(source).__name__}.")
    from lisco_core.grid.nets import read_net

    return read_net(source)


def is_case(data: bytes) -> bool:
    head = _text(data[:_HEAD])
    return bool(_MAT.match(data) or _NET.match(head) or _M.search(head))


def parse_case(data: bytes, name: str | None) -> "Case":
    from lisco_core.grid import matpower

    if _MAT.match(data):
        case = matpower.read_mat(data)
    elif _NET.match(text := _text(data)):
        if find_spec("pandapower") is None:
            raise InvalidInputError(missing_extra("A pandapower file", "grid").message)
        from lisco_core.grid import net_json, nets

        case = nets.read_net(net_json.parse_net(text))
    else:
        case = matpower.read_m(text)
    return replace(case, name=name or case.name)


def _text(data: bytes) -> str:
    """In a .m file, only comments and names can be other than ASCII, and pandapower writes nothing else."""
    return (
        data.decode(json.detect_encoding(data), errors="replace")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .rstrip("\x1a\0")
    )
