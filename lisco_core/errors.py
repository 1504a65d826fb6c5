"""The exceptions that LISCO raises. Each carries the three fields of the API's error body."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self


class Detail(NamedTuple):
    """One fault, at a dotted path such as ``parameters.x_init``."""

    field: str
    message: str


class LiscoError(RuntimeError):
    """The base of every error that LISCO raises on purpose. CasADi programs catch ``RuntimeError``."""

    code = "error"

    def __init__(self, message: str, details: Iterable[Detail] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.details = list(details)

    @classmethod
    def at(cls, field: str, message: str) -> Self:
        """An error about a single field."""
        return cls(f"{field}: {message}", [Detail(field, message)])

    def to_dict(self) -> dict[str, Any]:
        return {"code": self.code, "message": self.message, "details": [d._asdict() for d in self.details]}


class InvalidInputError(LiscoError, ValueError):
    """A document, a parameter, an option or a file is wrong."""

    code = "invalid_input"


class LimitError(InvalidInputError):
    """The input is past one of the configured limits."""

    code = "limit_exceeded"


class NotFoundError(LiscoError, LookupError):
    """No problem, version, alias or job has that name."""

    code = "not_found"


class ConflictError(LiscoError):
    """The request contradicts what is stored."""

    code = "conflict"


class UnavailableError(LiscoError):
    """The service cannot do this now. Trying again later may work."""

    code = "unavailable"


class TrainingError(LiscoError):
    """Training could not produce a model. The message says why in the problem's terms."""

    code = "training_failed"


class SweepError(LiscoError):
    """A sweep on a server failed or was cancelled. An unsolved row is no cause of that."""

    code = "sweep_failed"


class LiscoWarning(UserWarning):
    """The input was used, but part of it was skipped or had to be interpreted."""
