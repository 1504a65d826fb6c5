"""From the bytes of a request to a checked model.

FastAPI would parse and validate on the event loop, and only under a JSON content type. Routes therefore read
their own bodies with these functions, and `json_body` declares them in the OpenAPI file.
"""

import codecs
import json
import re
from collections import Counter
from collections.abc import AsyncIterator
from itertools import islice
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from starlette.types import Receive

from app.errors import BodyTooLargeError, invalid_input
from lisco_core.errors import Detail, InvalidInputError
from lisco_core.limits import Limits
from lisco_core.problems.inputs.text import decode
from lisco_core.problems.inputs.yaml_text import read_yaml

ModelT = TypeVar("ModelT", bound=BaseModel)

# Parsing this much takes a fraction of a millisecond, which the event loop can spare.
SMALL_BODY_BYTES = 32 * 1024

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def too_large(limit: int, setting: str = "LISCO_MAX_BODY_BYTES") -> BodyTooLargeError:
    return BodyTooLargeError.at("body", f"is larger than {limit} bytes ({setting}).")


async def read_body(receive: Receive, limit: int) -> bytes:
    return b"".join([part async for part in body_parts(receive, limit)])


async def body_parts(receive: Receive, limit: int, setting: str = "LISCO_MAX_BODY_BYTES") -> AsyncIterator[bytes]:
    """A body without a declared length is refused as soon as it passes ``limit``."""
    size, has_more = 0, True
    while has_more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise InvalidInputError.at("body", "was cut short.")
        part, has_more = message.get("body", b""), message.get("more_body", False)
        if (size := size + len(part)) > limit:
            raise too_large(limit, setting)
        yield part


def parse(body: bytes, model: type[ModelT]) -> ModelT:
    """Validate a JSON body. Call it in a thread unless the body is small."""
    if len(body) <= SMALL_BODY_BYTES and b"\\u" not in body:
        try:
            return model.model_validate_json(body)
        except ValidationError:
            pass  # The general route below finds the same fault and explains it.
    # No model has this many fields, and pydantic would write an error for each of millions.
    fields = dict(islice(parse_object(body).items(), 100))
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise invalid_input([_explain(fault, model) for fault in error.errors()[:20]]) from None


def parse_object(body: bytes) -> dict[str, Any]:
    """Decode a JSON object while other threads keep running.

    A native parser holds the GIL from the first byte to the last, a second or so for the largest body. Each
    call back into Python lets the interpreter switch threads.
    """
    try:
        data = json.loads(
            _text(body),
            parse_float=lambda text: float(text),
            parse_int=lambda text: int(text),
            object_pairs_hook=_unique,
        )
    except InvalidInputError:
        raise
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        fault = f"is not JSON: {error.msg} ({where})." if body.strip() else "is empty. Send a JSON object."
        raise InvalidInputError.at("body", fault) from None
    except RecursionError:
        raise InvalidInputError.at("body", "is nested too deeply.") from None
    except ValueError:
        raise InvalidInputError.at("body", "holds an integer of thousands of digits.") from None
    if not isinstance(data, dict):
        raise InvalidInputError.at("body", "must be a JSON object, in braces.")
    if b"\\u" in body:
        _check_text(data)
    return data


def parse_document_body(body: bytes, content_type: str, limits: Limits) -> dict[str, Any]:
    """JSON or YAML, as the header says. Where it names neither, JSON is what starts with a bracket."""
    kind, start = content_type.lower(), body.removeprefix(codecs.BOM_UTF8).lstrip()[:1]
    if "yaml" not in kind and ("json" in kind or start in b"{["):
        return parse_object(body)
    try:
        data = read_yaml(decode(body), limits)
    except InvalidInputError as error:
        if b"\n" in body or "form" not in kind:
            raise
        hint = "It has no line breaks: curl's -d drops them, and --data-binary keeps them."
        raise type(error).at("body", f"is neither JSON nor YAML ({error.message}). {hint}") from None
    if not isinstance(data, dict):
        raise InvalidInputError.at("body", "must be a JSON object, or YAML with named fields such as `name: mine`.")
    return data


def _text(body: bytes) -> str:
    try:
        return body.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InvalidInputError.at("body", f"is not UTF-8 (byte {error.start}). Send it as UTF-8.") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InvalidInputError.at("body", f"gives the key {key[:100]!r} twice in one object.")
    return data


def _check_text(data: dict[str, Any]) -> None:
    """Refuse the characters that JSON can escape but that UTF-8 or PostgreSQL cannot hold."""
    pending: list[tuple[str, Any]] = [("", data)]
    while pending:
        field, value = pending.pop()
        if isinstance(value, str) and (found := _UNSTORABLE.search(value)):
            raise InvalidInputError.at(field or "body", f"holds {found[0]!a}, which is not valid in text.")
        if isinstance(value, dict):
            pending += [(f"{field}.{key[:100]}".lstrip("."), item) for key, item in value.items()]
            pending += [(field, key) for key in value]
        elif isinstance(value, list):
            pending += [(field, item) for item in value if not isinstance(item, int | float)]


def _explain(fault: ErrorDetails, model: type[BaseModel]) -> Detail:
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in fault["loc"])
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if fault["type"] == "missing":
        message = "is required"
    elif fault["type"] == "extra_forbidden":
        message = f"is not a field. The fields are {', '.join(_fields_beside(fault['loc'], model))}"
    elif fault["type"] in ("dict_type", "model_type"):
        message = "should be a JSON object"
    return Detail(path.lstrip(".") or "body", message)


def _fields_beside(location: tuple[int | str, ...], model: type[BaseModel]) -> list[str]:
    for part in location[:-1]:
        annotation = model.model_fields[str(part)].annotation
        choices = getattr(annotation, "__args__", (annotation,))
        model = next(c for c in choices if isinstance(c, type) and issubclass(c, BaseModel))
    return list(model.model_fields)


def json_body(schema: str, **examples: dict[str, Any]) -> dict[str, Any]:
    """The ``openapi_extra`` of a route whose body is the component ``schema`` (see `app.openapi`)."""
    content = {
        "schema": {"$ref": f"#/components/schemas/{schema}"},
        "examples": {name: {"value": value} for name, value in examples.items()},
    }
    return {"requestBody": {"required": True, "content": {"application/json": content}}}
