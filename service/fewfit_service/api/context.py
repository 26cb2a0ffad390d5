"""The parts that routes work with. The app makes one of each."""

import asyncio
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from fewfit_service.api.job_watching import JobWatcher
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.serving.catalog import Catalog
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database

TABLES_AT_ONCE = 2
UPLOADS_AT_ONCE = 64


@dataclass(frozen=True)
class Parts:
    settings: Settings
    db: Database
    queue: JobQueue
    catalog: Catalog
    watcher: JobWatcher
    # Held while a file is in TMPDIR. If none is free, an upload is refused and does not wait.
    upload_slots: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(UPLOADS_AT_ONCE)
    )
    # Held while a whole table is in memory.
    table_slots: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(TABLES_AT_ONCE)
    )


def parts_of(request: Request) -> Parts:
    parts: Parts = request.app.state["parts"]  # as an attribute it takes ten times as long
    return parts


async def _provide(request: Request) -> Parts:
    return parts_of(request)


Service = Annotated[Parts, Depends(_provide)]
