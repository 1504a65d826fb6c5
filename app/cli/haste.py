"""Spares a short command the work that only pays in a long process. Together that is a third of its time."""

import atexit
import contextlib
import gc
import sys
from collections.abc import Iterator

_FEW_COLLECTIONS = 500_000  # new objects between two; the imports make fewer


class _NoPandas:
    """pyarrow imports pandas if it can, only to ask whether a value is a data frame."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas" and "pandapower" not in sys.modules:  # which reads a net's file
            raise ModuleNotFoundError(name)


@contextlib.contextmanager
def in_haste() -> Iterator[None]:
    thresholds, finder = gc.get_threshold(), _NoPandas()
    gc.set_threshold(_FEW_COLLECTIONS)
    sys.meta_path.insert(0, finder)
    atexit.register(gc.freeze)  # or Python's exit walks every object again
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        gc.set_threshold(*thresholds)
