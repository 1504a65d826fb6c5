"""Reads the tables of pandapower's JSON file. Its own reader would import and construct what the file names."""

import json
import re
from typing import Any

import pandapower
import pandas as pd
from pandapower.convert_format import convert_format

from lisco_core.errors import InvalidInputError

_SCALARS = {"name": str, "version": str, "format_version": str, "sn_mva": float, "f_hz": float}
_PLAIN_TYPE = re.compile(r"bool(ean)?|(u|U)?[iI]nt(8|16|32|64)|[fF]loat(32|64)")
_MOST_INDEX = 10_000_000  # pandapower makes arrays as long as the largest index


def parse_net(text: str) -> Any:
    """A net with the file's element tables, and without its controllers, characteristics and other objects."""
    net = pandapower.create_empty_network()
    try:
        fields = json.loads(text)["_object"]
        fields = json.loads(fields) if isinstance(fields, str) else fields
        net["format_version"] = str(fields.get("version", net.format_version))
        for key, value in fields.items():
            is_wrapped = isinstance(value, dict) and "_object" in value
            if key in _SCALARS and value is not None:
                net[key] = _SCALARS[key](value["_object"] if is_wrapped else value)
            elif is_wrapped and value.get("_class") == "DataFrame" and _is_needed(key, net):
                net[key] = _frame(key, value)
        convert_format(net)
    except InvalidInputError:
        raise
    except Exception as error:  # pandas and pandapower have no class for faulty data
        raise InvalidInputError(f"this pandapower file is damaged: {type(error).__name__}: {error}") from None
    for table in ("gen", "sgen"):
        if "reactive_capability_curve" in net[table] and net[table].reactive_capability_curve.any():
            raise InvalidInputError(f"capability curves are objects, which are not read from a file (net.{table})")
    return net


def _is_needed(key: str, net: Any) -> bool:
    is_table = isinstance(net.get(key), pd.DataFrame) or key.endswith("_characteristic_table")
    return is_table and key not in ("controller", "group") and not key.startswith(("_", "res_"))


def _frame(key: str, stored: dict[str, Any]) -> pd.DataFrame:
    parts = json.loads(stored["_object"])
    frame = pd.DataFrame(parts["data"], pd.Index(parts["index"], "int64"), parts["columns"], object)
    if len(frame) and frame.index.max() > _MOST_INDEX:
        raise InvalidInputError(f"net.{key} has an index above {_MOST_INDEX:,}. Renumber it.")
    types = stored.get("dtype", {})
    return frame.astype({column: types[column] for column in frame if _PLAIN_TYPE.fullmatch(types.get(column, ""))})
