"""AC optimal power flow for pandapower nets and MATPOWER cases, as ordinary documents.

Names are imported on first use, since only nets and studies need the extra `grid`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lisco_core.extras import missing_extra

if TYPE_CHECKING:
    from lisco_core.grid.files import document, read_case
    from lisco_core.grid.stand_in import runopp
    from lisco_core.grid.study import Study

__all__ = ["Study", "document", "read_case", "runopp"]

_HOMES = {"Study": "study", "document": "files", "read_case": "files", "runopp": "stand_in"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lisco_core.grid' has no attribute {name!r}")
    try:
        return getattr(import_module(f"lisco_core.grid.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("pandas", "pandapower"):
            raise missing_extra(f"grid.{name}", "grid") from None
        raise
