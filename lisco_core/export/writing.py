"""Puts an export into a folder or a ZIP archive. In a folder it replaces only what an earlier export left there."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lisco_core.errors import InvalidInputError
from lisco_core.export.fmu import unit_files
from lisco_core.export.names import c_name
from lisco_core.export.sources import Sizes, write_sources
from lisco_core.problems.inputs.instances import read_points
from lisco_core.results.files import FilePath, write_file
from lisco_core.solving import Solver

Format = Literal["c", "fmu"]

_MANIFEST, _MANIFEST_VERSION = ".lisco-export.json", 1


class Exported(NamedTuple):
    path: Path  # the folder, or the unit's file
    name: str  # in C
    sizes: Sizes
    summary: str


def export(
    solver: Solver, path: FilePath, format: Format, small: bool, name: str | None, parameters: Any = None
) -> Exported:
    if format not in ("c", "fmu"):
        raise InvalidInputError.at("format", f"{format!r} is unknown. Use c or fmu.")
    name, path = c_name(solver.name, name), Path(path).expanduser()
    points = None if parameters is None else read_points(solver.nlp, parameters, "parameters")
    sources = write_sources(solver, name, small, points)
    if format == "fmu":
        path = path if path.suffix == ".fmu" else path / f"{name}.fmu"
        _write_folder(path.parent, {path.name: _zipped(unit_files(solver, name, sources))})
    else:
        _write_folder(path, _encoded(sources.files))
    return Exported(path, name, sources.sizes, sources.summary)


def export_zip(solver: Solver, small: bool) -> bytes:
    """With the folder at its top."""
    name = c_name(solver.name, None)
    files = _encoded(write_sources(solver, name, small).files)
    return _zipped({f"{name}/{path}": data for path, data in (files | {_MANIFEST: _manifest(_digests(files))}).items()})


def _encoded(files: Mapping[str, str]) -> dict[str, bytes]:
    return {path: text.encode(errors="replace") for path, text in files.items()}


def _zipped(files: Mapping[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in files.items():
            archive.writestr(path, content)
    return buffer.getvalue()


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}


def _manifest(digests: Mapping[str, str]) -> bytes:
    return json.dumps({"format_version": _MANIFEST_VERSION, "files": digests}, indent=1).encode()


def _earlier_digests(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _MANIFEST).read_bytes())["files"])
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError, KeyError):
        raise InvalidInputError(
            f"{folder / _MANIFEST} is not an export's list of files. Give another folder."
        ) from None


def _write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Nothing is written unless all can be."""
    digests = _digests(files)
    try:
        earlier = _earlier_digests(folder)
        for path in files:
            target = folder / path
            steps = [folder / step for step in Path(path).parents]
            if target.is_symlink() or any(step.is_symlink() for step in steps[:-1]):
                raise InvalidInputError(
                    f"{target} leads through a link, so it may be another file. Give another folder."
                )
            if any(step.exists() and not step.is_dir() for step in steps) or target.is_dir():
                raise InvalidInputError(f"Something else is in the way of {target}. Give another folder.")
            if target.exists() and _digests({path: target.read_bytes()})[path] not in (
                digests[path],
                earlier.get(path),
            ):
                raise InvalidInputError(
                    f"{target} is not as an export left it, and would be lost. Give another folder."
                )
        for path, content in files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            write_file(folder / path, content)
    except OSError as error:
        raise InvalidInputError(f"Cannot write to {folder}: {error.strerror}.") from error
    write_file(folder / _MANIFEST, _manifest(earlier | digests))
