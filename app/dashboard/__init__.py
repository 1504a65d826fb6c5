"""The dashboard's page and files. It runs in the browser, as a client of the public API."""

import gzip
import hashlib
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from lisco_core.errors import NotFoundError

router = APIRouter(include_in_schema=False)

_STATIC = Path(__file__).with_name("static")
_PLOTLY = "plotly.min.js"
# Stated here, because `mimetypes` follows the system's tables and a browser refuses a mislabelled module.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly writes its own style elements and attributes. Nothing else inline is allowed.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    # Kept by the browser but checked on each use, so that an upgrade never mixes old and new modules.
    "Cache-Control": "no-cache",
    "Vary": "Accept-Encoding",
}


class _Packed(NamedTuple):
    etag: str
    gzipped: bytes


@lru_cache(maxsize=64)
def _pack(path: Path, modified_ns: int) -> _Packed:
    content = path.read_bytes()
    return _Packed(f'W/"{hashlib.sha256(content).hexdigest()[:32]}"', gzip.compress(content, 5))


def _find(name: str) -> Path:
    if name == _PLOTLY:
        # Found without importing plotly, which would cost every server process time and memory.
        spec = find_spec("plotly")
        if spec is None or spec.origin is None:
            raise NotFoundError("Plots need the package plotly, which is not installed.")
        return Path(spec.origin).parent / "package_data" / _PLOTLY
    for path in _STATIC.iterdir():
        if path.name == name and path.suffix in _TYPES:
            return path
    raise NotFoundError("The dashboard has no such file.")


@router.api_route("/", methods=["GET", "HEAD"])
def dashboard_page(request: Request) -> Response:
    return dashboard_file("index.html", request)


@router.get("/favicon.ico")
def dashboard_icon(request: Request) -> Response:
    return dashboard_file("icon.svg", request)


@router.get("/static/{name}")
def dashboard_file(name: str, request: Request) -> Response:
    path = _find(name)
    packed = _pack(path, path.stat().st_mtime_ns)
    headers = _HEADERS | {"ETag": packed.etag}
    if packed.etag in request.headers.get("If-None-Match", ""):
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
        return Response(packed.gzipped, headers=headers, media_type=_TYPES[path.suffix])
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])
