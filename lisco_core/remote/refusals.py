"""What a client raises: for a server's error body, and for an answer without a certificate."""

from collections.abc import Mapping, Sequence
from typing import Any

from lisco_core import errors
from lisco_core.errors import Detail, LiscoError
from lisco_core.results.answer import Answer

_BY_CODE: dict[str, type[LiscoError]] = {
    "invalid_input": errors.InvalidInputError,
    "limit_exceeded": errors.LimitError,
    "not_found": errors.NotFoundError,
    "busy": errors.UnavailableError,
    "unavailable": errors.UnavailableError,
}


class UncertifiedError(LiscoError):
    """An answer has no certificate. ``answers`` holds all that came back, the certified ones included."""

    code = "uncertified"
    answers: Sequence[Answer] = ()

    @property
    def answer(self) -> Answer:
        """The first answer that is not certified."""
        return next(answer for answer in self.answers if not answer.certificate.certified)


def error_of(body: Mapping[str, Any], otherwise: type[LiscoError] = LiscoError) -> LiscoError:
    details = [Detail(detail["field"], detail["message"]) for detail in body["details"]]
    error = _BY_CODE.get(body["code"], otherwise)(body["message"], details)
    error.code = body["code"]
    return error


def require_certified(answers: Sequence[Answer]) -> None:
    """Raise `UncertifiedError` if any answer is not certified."""
    failed = [index for index, answer in enumerate(answers) if not answer.certificate.certified]
    if not failed:
        return
    error = UncertifiedError(uncertified_message(len(failed), len(answers), (failed[0], answers[failed[0]])))
    error.answers = answers
    raise error


def uncertified_message(failed: int, total: int, first: tuple[int, Answer] | None) -> str:
    """``first`` has the index and the answer of the first that failed."""
    count = f"{failed} of {total} answers are not certified."
    if first is None:
        return count
    index, answer = first
    which = f"{count} The first is at index {index}" if total > 1 else "Not certified"
    return f"{which} ({answer.status}): {answer.message}"
