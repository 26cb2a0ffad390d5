"""Files on a disk or in S3, by URL: reading and writing them, and which of them a job may touch."""

import os
import re
from collections.abc import Sequence
from urllib.parse import unquote

from fewfit_service.objects.places import Entry, LocalPlace, Place, StorageError
from fewfit_service.objects.s3 import S3Place
from fewfit_service.objects.workspace import Workspace
from fewfit_service.wire.errors import InvalidError, ServiceError

__all__ = ["Entry", "Place", "StorageError", "Workspace", "parse_url"]


_URL = re.compile(r"(file|s3)://([^/]*)(.*)", re.IGNORECASE)
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


def parse_url(url: str, name: str = "The URL") -> Place:
    """A path is percent-decoded, and a key is not. No refusal repeats what may be a secret."""

    def refuse(reason: str) -> InvalidError:
        return InvalidError("invalid_url", f"{name} {reason}.")

    match = _URL.fullmatch(url)
    if not match or _UNPRINTABLE.search(unquote(url)):
        raise refuse("must be like file:///data/sales or s3://bucket/sales")
    scheme, host, path = match.groups()
    if "@" in host or "?" in url or "#" in url:
        raise refuse("may hold no user, password, `?` or `#`. Credentials are in the environment")
    if scheme.lower() == "file":
        if host not in ("", "localhost") or not path:
            raise refuse("must have an absolute path, with three slashes: file:///data/sales")
        return LocalPlace.of(unquote(path))
    if not _BUCKET.fullmatch(host):
        raise refuse("must start with a bucket's name, as in s3://bucket/sales")
    return S3Place((host, *path.rstrip("/").split("/")[1:]))


def allowed(url: str, name: str, roots: Sequence[str]) -> Place:
    """The real place of a URL that the field `name` of a job holds, if it is under a root."""
    return within(parse_url(url, f"`{name}`"), f"`{name}`", roots)


def within(place: Place, name: str, roots: Sequence[str]) -> Place:
    """The real place, if that is under a root. The refusal does not say where a link leads."""
    real = place.resolved()
    if _is_plain(real) and any(real.lies_in(parse_url(root).resolved()) for root in roots):
        return real
    detail = f"{name} lies outside FEWFIT_DATA_ROOTS"
    detail += (
        f", which are: {', '.join(roots)}." if roots else ". That is unset, so every URL does."
    )
    raise ServiceError(403, "outside_data_roots", detail)


def _is_plain(place: Place) -> bool:
    """Whether a resolved place is sure to be where its name says."""
    if isinstance(place, LocalPlace):
        # At a circle of links `realpath` gives up, and cancels any later `..` as mere text. What
        # is left may hold links that it never followed.
        return not any(map(os.path.islink, (place.path, *place.path.parents)))
    # To S3 `a/../b` is a key like any other, but a proxy or a gateway may take it for `b`.
    return {".", ".."}.isdisjoint(re.split(r"[/\\]", unquote("/".join(place.parts))))
