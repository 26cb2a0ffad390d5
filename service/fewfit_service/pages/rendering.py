"""Rendering templates and refusals, and reading forms."""

import asyncio
import base64
import hashlib
import re
import secrets
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import jinja2
from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from fewfit_service.api import bodies, problems
from fewfit_service.api.auth import CHALLENGE
from fewfit_service.api.context import parts_of
from fewfit_service.pages import phrases, wording
from fewfit_service.wire.errors import InvalidError
from fewfit_service.wire.reading import ReadOptions

UPLOAD_OPTIONS = frozenset(ReadOptions.model_fields)
# The upload form sets these column by column.
COLUMN_OPTIONS = ("features", "categorical", "exact", "groups", "ignore")

KEY_PATH = "/ui/key"
# A report, or any path outside the API's: a mistyped address gets a page too.
_PAGE_PATH = re.compile(r"/v1/(models|jobs)/[^/]+/report|(?!/(v1|v2|health|metrics)\b).*")

# A message quotes a user's text as Python would. Backticks in there mark nothing.
_QUOTED = r"""(?<![\w`])(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_MARKED = re.compile(rf"({_QUOTED})|`([^`]+)`")


class MessagePart(NamedTuple):
    text: str
    is_code: bool = False


def pieces(message: str) -> Iterator[MessagePart]:
    """A message, cut where backticks mark code."""
    end = 0
    for match in _MARKED.finditer(message):
        if code := match[2]:
            yield MessagePart(message[end : match.start()])
            yield MessagePart(code, is_code=True)
            end = match.end()
    yield MessagePart(message[end:])


MAX_FIELDS = 5_000

SCRIPT = (files(__package__) / "templates" / "script.js").read_text(encoding="utf-8")
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
# Only that script may run and nothing may load, which guards against a slip in escaping.
# No other site may frame a page, since its buttons write.
HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
        f"script-src 'sha256-{_DIGEST}'; connect-src 'self'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-cache",
}

templates = jinja2.Environment(
    loader=jinja2.PackageLoader("fewfit_service.pages"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.filters |= {"figure": wording.figure, "count": wording.count}
templates.globals |= {"wording": wording, "phrases": phrases}
templates.globals |= {
    "pieces": pieces,
    "new_token": secrets.token_urlsafe,
    "COLUMN_OPTIONS": COLUMN_OPTIONS,
    "UPLOAD_OPTIONS": UPLOAD_OPTIONS,
}


async def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    """Every link in a template starts with `root`, the path under which a proxy serves us."""
    context |= {"root": request.scope.get("root_path", ""), "script": SCRIPT}
    html = await asyncio.to_thread(lambda: templates.get_template(template).render(context))
    return HTMLResponse(html, status, HEADERS)


def see(path: str) -> Response:
    """Where a form leads. `Front` adds the root path."""
    return RedirectResponse(path, 303)


async def form_fields(request: Request) -> list[tuple[str, str]]:
    """The fields of a form without a file, in their order."""
    body = await bodies.read_body(request, parts_of(request).settings)
    try:
        return parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=MAX_FIELDS)
    except ValueError:
        detail = f"A form is UTF-8, with at most {MAX_FIELDS:,} fields."
        raise InvalidError("invalid_form", detail) from None


async def refusal_page(request: Request, path: str, error: Exception) -> Response | None:
    """A browser gets the refusal of a page as a page. Others get None, and a problem document."""
    if "text/html" not in request.headers.get("accept", "") or not _PAGE_PATH.fullmatch(path):
        return None
    refusal = problems.explain(error)
    # A browser keeps sending the key that it has, and asks for another only after a 401.
    asks_for_key = path == KEY_PATH and refusal.code == "forbidden"
    status, headers = (401, CHALLENGE) if asks_for_key else (refusal.status, refusal.headers)
    response = await page(request, "refusal.html", status, problem=refusal.problem)
    response.headers.update(headers)
    return response


async def handle_refusal(request: Request, error: Exception) -> Response:
    """For what FastAPI refuses before a route runs, such as an unknown path or a bad query."""
    path = request.scope["path"].removeprefix(request.scope["root_path"])
    return await refusal_page(request, path, error) or problems.respond(path, error)


def page_router(*, documented: bool = False) -> APIRouter:
    """Paths under /ui are no part of the API, so its reference leaves them out."""
    return APIRouter(
        tags=["pages"], default_response_class=HTMLResponse, include_in_schema=documented
    )
