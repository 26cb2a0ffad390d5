"""Every setting, each read from the environment as FEWFIT_<NAME>, and checks of what they allow."""

import ipaddress
import re
from functools import lru_cache
from importlib.util import find_spec
from typing import Annotated, Literal

from pydantic import ByteSize, Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from fewfit.cgroups import memory_limit
from fewfit_service.wire.errors import InvalidError

FIT_BYTES = 8 << 30
CLUSTER = ("boto3", "cryptography", "dask", "distributed", "pyarrow")  # the extra's modules
# A root path must not start with one of these, since the service's own paths do.
_OWN_PATHS = ("v1", "v2", "docs", "health", "metrics", "openapi.json")

Keys = Annotated[tuple[str, ...], NoDecode, Field(repr=False)]


def default_fit_bytes() -> ByteSize:
    """A container that runs out of memory may be killed whole, so a fit must stop short of that.

    A quarter of its limit is left for what a fit takes between two checks, and 1 GiB for the
    service's other processes.
    """
    if (limit := memory_limit()) is None:
        return ByteSize(FIT_BYTES)
    return ByteSize(min(FIT_BYTES, max(limit * 3 // 4 - (1 << 30), limit // 8)))


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FEWFIT_", frozen=True, hide_input_in_errors=True)

    database_url: str = Field(default="sqlite:///fewfit.db", repr=False)
    database_connections: int = Field(default=16, ge=10)
    admin_keys: Keys = ()
    predict_keys: Keys = ()
    read_keys: Keys = ()
    no_auth: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    cache_bytes: ByteSize = ByteSize(256 << 20)
    takeover_seconds: float = Field(default=10, ge=1)
    warm_seconds: float = Field(default=30, ge=0)

    root_path: str = ""
    keep_alive_seconds: PositiveInt = 75
    request_timeout_seconds: PositiveFloat = 30
    max_connections: PositiveInt = 4_000

    data_roots: Annotated[tuple[str, ...], NoDecode] = ()
    store_url: str = ""
    dask_scheduler: str = ""

    max_upload_bytes: ByteSize = ByteSize(1 << 30)
    max_columns: PositiveInt = 2_000
    max_levels: PositiveInt = 500
    max_json_bytes: ByteSize = ByteSize(16 << 20)
    max_json_depth: PositiveInt = 32
    max_task_rows: PositiveInt = 100_000
    max_row_bytes: ByteSize = ByteSize(128 << 10)
    max_queued_jobs: PositiveInt = 1_000
    max_job_seconds: PositiveFloat = 3_600
    max_fit_bytes: ByteSize = Field(default_factory=default_fit_bytes)

    @property
    def has_keys(self) -> bool:
        return bool(self.admin_keys or self.predict_keys or self.read_keys)

    @property
    def local_only(self) -> bool:
        return not (self.has_keys or self.no_auth)

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        path = path.rstrip("/")
        if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*", path):
            raise ValueError("it must be a path such as /fewfit")
        if path and path.split("/")[1] in _OWN_PATHS:
            raise ValueError("it must not start like one of the service's own paths")
        return path

    @field_validator("admin_keys", "predict_keys", "read_keys", "data_roots", mode="before")
    @classmethod
    def _split_at_commas(cls, keys: object) -> object:
        if isinstance(keys, str):
            return tuple(key.strip() for key in keys.split(",") if key.strip())
        return keys


def check_memory(needed: int, settings: Settings) -> None:
    """Refuse a fit that needs more bytes than one may have."""
    if needed > settings.max_fit_bytes:
        detail = (
            f"This needs about {needed / 2**20:,.0f} MiB of memory, over the limit of "
            f"{settings.max_fit_bytes / 2**20:,.0f} MiB. "
            "Use fewer rows or features, or raise FEWFIT_MAX_FIT_BYTES."
        )
        raise InvalidError("memory_limit", detail)


def require_cluster(*modules: str) -> None:
    """Refuse to go on unless this process has these modules of the extra; by default, all."""
    if missing := [module for module in modules or CLUSTER if find_spec(module) is None]:
        detail = (
            f"This needs the extra `cluster`, and this installation lacks {', '.join(missing)}. "
            "Run: pip install 'fewfit[cluster]'"
        )
        raise InvalidError("missing_extra", detail)


@lru_cache(maxsize=64)  # a service without keys asks twice in every request
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
