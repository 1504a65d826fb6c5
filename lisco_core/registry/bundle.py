"""One version of a problem as a file. ``solving.archive`` has the format."""

from typing import Any, NamedTuple

from lisco_core.limits import Limits
from lisco_core.problems.build import build_nlp
from lisco_core.solving import Model, Solver
from lisco_core.solving.archive import SUFFIX, canonical_json, checksum, open_bundle, write_bundle

__all__ = ["SUFFIX", "Bundle", "canonical_json", "checksum", "read_bundle", "write_bundle"]


class Bundle(NamedTuple):
    """A problem's document and, once trained, its model."""

    document: dict[str, Any]
    model: Model | None

    def solver(self, limits: Limits | None = None, version: int | None = None) -> Solver:
        return Solver(build_nlp(self.document, limits), self.model, version=version)


def read_bundle(data: bytes, limits: Limits | None = None, *, trusted: bool = False) -> Bundle:
    """Check and unpack a bundle. ``Bundle.solver`` then checks the document and that the model fits it.

    A ``trusted`` bundle, one that was shipped or is already stored, may unpack to any size.
    """
    return Bundle(*open_bundle(data, None if trusted else limits or Limits()))
