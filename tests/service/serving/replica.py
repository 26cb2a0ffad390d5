"""The cache and the writer, run in the test's process as one more replica of a server."""

import asyncio
from contextlib import contextmanager
from functools import partial

import pytest
from pydantic_core import from_json

from fewfit_service.serving import adapting, predicting
from fewfit_service.serving.catalog import Catalog
from fewfit_service.settings import Settings
from fewfit_service.wire.serving import AdaptRequest, PredictRequest
from tests.service.helpers import QUERY, xy


class Replica:
    def __init__(self, db, runner, name):
        self.db, self.run, self.name = db, runner.run, name
        self.catalog, self.settings = Catalog(db, 1 << 26), Settings()

    def hear(self):
        """One round of `follow`. What it learns is trusted for the rest of the test."""
        self.run(self.catalog.poll())

    def predict(self, task, ref=None, rows=QUERY):
        work = partial(predicting.predict, self.catalog, PredictRequest(x=rows, task=task))
        return self.run(self.catalog.using(ref or self.name, work))

    async def storing(self, task, rows, ref=None, ticket=None, **fields):
        request = AdaptRequest(**xy(rows), task=task, **{"append": True} | fields)
        args = (self.db, self.catalog, self.settings, task, request, ticket)
        work = partial(adapting.adapt_and_store, *args)
        return from_json(await self.catalog.using(ref or self.name, work))

    def append(self, task, rows, ref=None):
        return self.run(self.storing(task, rows, ref))

    def together(self, *writes):
        """The answers or errors of `storing` calls that all arrive before the first has a turn."""

        async def gather():
            for _ in range(2):  # a name's first read is cached as outdated
                await self.catalog.other_aliased(await self.catalog.version(self.name))
            return await asyncio.gather(*writes, return_exceptions=True)

        return self.run(gather())

    def values(self, task):
        return self.predict(task).values["predictions"].tolist()


@contextmanager
def calls(module, name):
    """The results of a function, for each call made meanwhile."""
    results, real = [], getattr(module, name)

    def recorded(*args, **kwargs):
        results.append(real(*args, **kwargs))
        return results[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, recorded)
        yield results
