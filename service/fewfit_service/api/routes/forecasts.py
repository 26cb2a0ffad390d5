"""/v1/models/{ref}/forecast: the next steps of a model's tasks, and their totals."""

import asyncio
from functools import partial

from fastapi import APIRouter, Request, Response

from fewfit_service.api import bodies, files, openapi
from fewfit_service.api.bodies import BYTE_SECONDS, with_body
from fewfit_service.api.context import Service
from fewfit_service.api.openapi import Ref
from fewfit_service.models.served import Served
from fewfit_service.serving import forecasting
from fewfit_service.threads import offload
from fewfit_service.wire.forecasts import ForecastRequest, Forecasts
from fewfit_service.wire.serving import Format, TableFormat

router = APIRouter(tags=["serving"])


@router.post(
    "/v1/models/{ref}/forecast",
    response_model=Forecasts,
    responses=files.TABLE_RESPONSES,
    # It has no examples, since the bundled model has no time.
    openapi_extra=openapi.json_body(ForecastRequest),
)
async def forecast(ref: Ref, request: Request, service: Service, format: Format = None) -> Response:
    """Forecast each task's next steps, or their totals. The model must have a `time`."""

    async def answer(body: bytes) -> Response:
        seconds = len(body) * BYTE_SECONDS
        wanted = await offload(seconds, bodies.parse, ForecastRequest, body, service.settings)
        kind = wanted.format or format or _accepted(request)

        async def respond(served: Served) -> Response:
            work = partial(forecasting.forecast, as_file=kind is not None)
            async with service.table_slots:
                found = await service.db.run_reads(work, service.db, served, wanted)
                if kind is None:
                    text = await asyncio.to_thread(forecasting.as_json, served, found)
                    return bodies.json_response(text)
                async with files.scratch_folder(request) as folder:
                    path, headers = folder / "forecast", files.warning_headers(found.warnings)
                    await asyncio.to_thread(forecasting.write_file, found, kind, path)
                    return files.download(path, f"forecast.{kind}", served.version, headers)

        return await service.catalog.using(ref, respond)

    return await with_body(request, service.settings, answer)


def _accepted(request: Request) -> TableFormat | None:
    accept = request.headers.get("accept", "")
    return "parquet" if "parquet" in accept else "csv" if "text/csv" in accept else None
