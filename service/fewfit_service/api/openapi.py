"""The OpenAPI document, for routes that read their own bodies."""

import json
from functools import cache
from typing import Annotated, Any

from fastapi import FastAPI, Path
from pydantic import BaseModel

from fewfit_service import example
from fewfit_service.api.auth import Access, access_needed
from fewfit_service.api.problems import MEDIA_TYPE
from fewfit_service.wire.errors import ProblemDetails

Json = dict[str, Any]


def in_path(value: str, description: str | None = None, pattern: str | None = None) -> Any:
    examples: Json = {value: {"value": value}}
    return Path(description=description, pattern=pattern, openapi_examples=examples)


DatasetId = Annotated[str, in_path(example.DATASET)]
JobId = Annotated[str, in_path(example.JOB)]
Name = Annotated[str, in_path(example.MODEL)]
Ref = Annotated[
    str, in_path(example.MODEL, "`name` for its newest version, `name@3` or `name@alias`.")
]

BINARY: Json = {"type": "string", "format": "binary"}
PROTOCOL_ERROR: Json = {
    "type": "object",
    "properties": {"error": {"type": "string"}},
    "required": ["error"],
}


def json_body(*schemas: type[BaseModel], **examples: Json) -> Json:
    """`openapi_extra` for a body that is one of the schemas."""
    options = [_schema(schema) for schema in schemas]
    content = {
        "schema": options[0] if len(options) == 1 else {"anyOf": options},
        "examples": {name: {"value": value} for name, value in examples.items()},
    }
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def file_body(options: type[BaseModel], sample: str) -> Json:
    """`openapi_extra` for a file and its options."""
    fields = options.model_json_schema()["properties"]
    form = {"type": "object", "properties": {"file": BINARY}, "required": ["file"]}
    content = {
        "text/csv": {"schema": {"type": "string"}, "example": sample},
        "application/octet-stream": {"schema": BINARY},
        "multipart/form-data": {"schema": form},
    }
    return {
        "parameters": [
            {"name": name, "in": "query", "description": field.get("description"), "schema": field}
            for name, field in fields.items()
        ],
        "requestBody": {"required": True, "content": content},
    }


def finish(app: FastAPI) -> None:
    """Has the app complete its document when it is first asked for, which keeps the start short."""
    generate = app.openapi
    app.openapi = cache(lambda: _complete(generate()))  # type: ignore[method-assign]


def _complete(document: Json) -> Json:
    """Adds what holds for every route: the error shape, and which key it needs."""
    schemas = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        if path.startswith("/v2"):
            error = {"application/json": {"schema": PROTOCOL_ERROR}}
        else:
            error = {MEDIA_TYPE: {"schema": _schema(ProblemDetails)}}
        for method, operation in operations.items():
            operation["responses"].pop("422", None)
            operation["responses"]["4XX"] = {"description": "Refused", "content": error}
            operation["responses"]["503"] = {"description": "Unavailable", "content": error}
            if (needed := access_needed(method.upper(), path)) is not Access.OPEN:
                kinds = [kind.name.lower() for kind in Access if kind >= needed]
                operation["security"] = [*({"key": [kind]} for kind in kinds), {}]
    for name in ("HTTPValidationError", "ValidationError"):
        schemas.pop(name, None)
    _hoist_definitions(document["paths"], schemas)
    _tie_results_to_kinds(schemas)
    for schema in schemas.values():
        _describe_defaults(schema)
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    return document


def _tie_results_to_kinds(schemas: Json) -> None:
    """Says which request and result each kind of job has, so that a typed caller can narrow them.

    The cases lie inside `allOf`, since some generators drop the properties beside a bare `oneOf`.
    """
    job, cases, requests = schemas["Job"], [], dict[str, list[Json]]()
    for request in job["properties"]["request"]["anyOf"]:
        kind = schemas[request["$ref"].rpartition("/")[2]]["properties"]["kind"]["const"]
        requests.setdefault(kind, []).append(request)
    for kind, (first, *others) in requests.items():
        result = {"$ref": first["$ref"].removesuffix("Request") + "Result"}
        assert result in job["properties"]["result"]["anyOf"], f"{kind} jobs lack {result}"
        properties = {
            "kind": {"type": "string", "const": kind},
            "request": {"anyOf": [first, *others]} if others else first,
            "result": {"anyOf": [result, {"type": "null"}]},
        }
        cases.append({"type": "object", "properties": properties, "required": list(properties)})
    job["allOf"] = [{"oneOf": cases}]


def _describe_defaults(schema: Json) -> None:
    """Moves each default into words: openapi-typescript takes a field that has one for required."""
    for field in schema.get("properties", {}).values():
        if (default := field.pop("default", None)) is not None:
            sentence = f"Default: `{json.dumps(default)}`."
            field["description"] = f"{field.get('description', '')} {sentence}".lstrip()


def _schema(model: type[BaseModel]) -> Json:
    """A reference to the model, which carries its definitions until they are hoisted."""
    schema = model.model_json_schema(ref_template="#/components/schemas/{model}")
    name = schema["title"]
    definitions = {**schema.pop("$defs", {}), name: schema}
    return {"$ref": f"#/components/schemas/{name}", "$defs": definitions}


def _hoist_definitions(node: object, schemas: Json) -> None:
    if isinstance(node, dict):
        schemas.update(node.pop("$defs", {}))
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            _hoist_definitions(child, schemas)
