"""The format of a bundle: a ZIP archive of a JSON manifest and safetensors weights.

The archive's comment, which is the file's last 64 bytes, is the SHA-256 of every byte before it.
"""

import hashlib
import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np
import orjson
import safetensors.numpy
from safetensors import SafetensorError

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.inputs.formats import binary_format
from lisco_core.solving.model import Model

FORMAT_VERSION = 1
SUFFIX = ".lisco"
MAGIC = b"PK\x03\x04"

_MANIFEST = "manifest.json"
_WEIGHTS = "weights.safetensors"
_CHECKSUM_LENGTH = 64
# How far each member may unpack, in units of the largest request body.
_ROOM = {_MANIFEST: 2, _WEIGHTS: 8}
# What zipfile, json and safetensors raise on bytes that only look like their formats.
_MALFORMED = (
    zipfile.BadZipFile,
    zlib.error,
    SafetensorError,
    EOFError,
    KeyError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
)


def canonical_json(value: Any) -> bytes:
    """The same bytes for equal values, whatever the order of their keys."""
    # Piece by piece, because one call to the C encoder would stall every other thread until it ends.
    # orjson is no option: stored checksums rest on these bytes, and it does not promise its float format.
    return "".join(json.JSONEncoder(sort_keys=True, separators=(",", ":")).iterencode(value)).encode()


def checksum(data: bytes) -> str:
    """The checksum that a bundle carries."""
    return data[-_CHECKSUM_LENGTH:].decode("ascii", errors="replace")


def write_bundle(document: dict[str, Any], model: Model | None) -> bytes:
    """The file's bytes. They hold no time or host, so the same content gives the same file."""
    meta, arrays = model.to_parts() if model is not None else (None, {})
    members = {_MANIFEST: canonical_json({"format_version": FORMAT_VERSION, "document": document, "model": meta})}
    if model is not None:
        # safetensors stores an array's memory as it lies, and reads it back in row order.
        members[_WEIGHTS] = safetensors.numpy.save({k: np.asarray(v, order="C") for k, v in arrays.items()})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
        archive.comment = bytes(_CHECKSUM_LENGTH)
    body = buffer.getvalue()[:-_CHECKSUM_LENGTH]
    return body + hashlib.sha256(body).hexdigest().encode()


def open_bundle(data: bytes, limits: Limits | None) -> tuple[dict[str, Any], Model | None]:
    """The document and the model. Without ``limits`` they may unpack to any size."""
    is_intact = hashlib.sha256(data[:-_CHECKSUM_LENGTH]).hexdigest() == checksum(data)
    if not (data.startswith(MAGIC) and (is_intact or _MANIFEST.encode() in data)):
        other = f" but {kind}" if (kind := binary_format(data)) else ""
        raise InvalidInputError.at(
            "bundle", f"is not a {SUFFIX} file{other}. Use one that `lisco train` wrote or that a server gave out."
        )
    if not is_intact:
        raise InvalidInputError.at(
            "bundle", "does not match its checksum: it was truncated or altered. Copy it again, as binary."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            document, meta, arrays = _unpack(archive, limits)
    except InvalidInputError:
        raise
    except _MALFORMED as error:
        raise InvalidInputError.at("bundle", f"is malformed: {error}") from error
    return document, None if meta is None else Model.from_parts(meta, arrays)


def _unpack(
    archive: zipfile.ZipFile, limits: Limits | None
) -> tuple[dict[str, Any], dict[str, Any] | None, dict[str, np.ndarray]]:
    text = _read_member(archive, _MANIFEST, limits)
    try:
        manifest = orjson.loads(text)
    except orjson.JSONDecodeError:
        manifest = json.loads(text)  # slower, but reads a report that holds NaN or Infinity
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
        raise ValueError(f"{_MANIFEST} has no format_version")
    if manifest["format_version"] != FORMAT_VERSION:
        raise InvalidInputError.at(
            "bundle",
            f"has format version {manifest['format_version']}, and this LISCO reads version "
            f"{FORMAT_VERSION}. Upgrade LISCO.",
        )
    document, meta = manifest.get("document"), manifest.get("model")
    if not isinstance(document, dict) or not isinstance(meta, dict | None):
        raise ValueError(f"`document` and `model` in {_MANIFEST} must be objects")
    arrays = {} if meta is None else safetensors.numpy.load(_read_member(archive, _WEIGHTS, limits))
    return document, meta, arrays


def _read_member(archive: zipfile.ZipFile, name: str, limits: Limits | None) -> bytes:
    member = archive.getinfo(name)
    # zipfile bounds each read only for these two methods.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is neither stored nor deflated")
    if limits is not None and member.file_size > (room := _ROOM[name] * limits.max_body_bytes):
        raise LimitError.at(
            "bundle",
            f"{name} unpacks to {member.file_size} bytes, and the limit is {room} "
            f"({_ROOM[name]} times LISCO_MAX_BODY_BYTES).",
        )
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)
