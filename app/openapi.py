"""The OpenAPI file: what FastAPI derives, plus the request bodies and the keys that it does not see."""

from typing import Any

from fastapi import FastAPI
from pydantic import TypeAdapter

from app.access import PUBLIC_PATHS
from app.routes.problems import AliasRequest
from app.routes.train import TrainRequest
from app.schemas import BatchRequest, SolveRequest, VerifyRequest
from lisco_core.problems.document import Document

_BODIES: dict[str, Any] = {
    "AliasRequest": AliasRequest,
    "BatchRequest": BatchRequest,
    "Document": Document,
    "SolveRequest": SolveRequest,
    "TrainRequest": TrainRequest,
    "VerifyRequest": VerifyRequest,
}
_KEY = {
    "type": "http",
    "scheme": "bearer",
    "description": "LISCO_API_KEY for every route, or LISCO_SOLVE_KEY to solve and verify. "
    "A server that has neither needs none.",
}


def build_openapi(api: FastAPI) -> dict[str, Any]:
    if api.openapi_schema is not None:
        return api.openapi_schema
    spec = FastAPI.openapi(api)
    schemas = spec["components"]["schemas"]
    for name, body in _BODIES.items():
        schema = TypeAdapter(body).json_schema(ref_template="#/components/schemas/{model}")
        schemas = schema.pop("$defs", {}) | {name: schema} | schemas
    spec["components"] = {"schemas": dict(sorted(schemas.items())), "securitySchemes": {"key": _KEY}}
    for path in spec["paths"].keys() - PUBLIC_PATHS:
        for operation in spec["paths"][path].values():
            operation["security"] = [{"key": []}, {}]
    return spec
