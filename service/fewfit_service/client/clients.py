"""The two clients. Each knows only how to run a flow."""

import asyncio
import inspect
import os
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, get_args

import httpx

from fewfit_service.client import flows, forecast_flows, task_flows
from fewfit_service.client.calls import Call, Flow
from fewfit_service.client.errors import UnreachableError

P = ParamSpec("P")
T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8000"


def _connection(url: str | None, api_key: str | None, timeout: float) -> dict[str, Any]:
    url = url or os.environ.get("FEWFIT_URL") or DEFAULT_URL
    base = httpx.URL(url if "://" in url else f"http://{url}")
    key = api_key or os.environ.get("FEWFIT_API_KEY")
    return {
        # Loading the usual certificates is slow, and plain HTTP needs none. This context has none.
        "verify": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if base.scheme == "http" else True,
        "base_url": base,
        "headers": {"Authorization": f"Bearer {key}"} if key else {},
        "timeout": httpx.Timeout(timeout, connect=5),
        "trust_env": base.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy for these
    }


def _advance(
    flow: Flow[T], outcome: httpx.Response | httpx.TransportError | None, base: httpx.URL
) -> Call | float | tuple[T]:
    """What the flow wants next, or its result in a tuple."""
    try:
        if isinstance(outcome, httpx.TransportError):
            return flow.throw(outcome)
        return next(flow) if outcome is None else flow.send(outcome)
    except StopIteration as end:
        return (end.value,)
    except httpx.TransportError as error:
        raise UnreachableError(str(base.copy_with(userinfo=b""))) from error


def _blocking(flow: Callable[P, Flow[T]]) -> Callable[Concatenate["Client", P], T]:
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(flow(*args, **kwargs))

    return _named_after(flow, method)


def _awaitable(
    flow: Callable[P, Flow[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(flow(*args, **kwargs))

    return _named_after(flow, method)


def _named_after(flow: Callable[..., Any], method: T) -> T:
    """Gives help() the flow's docstring and parameters."""
    signature = inspect.signature(flow)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    (*_, result) = get_args(signature.return_annotation)
    shown = inspect.Signature([own, *signature.parameters.values()], return_annotation=result)
    for name, value in {"__doc__": flow.__doc__, "__signature__": shown}.items():
        setattr(method, name, value)
    return method


class Client:
    """A connection to the service. Close it, or use it in a `with` block.

    Args:
        url: The service's address; by default FEWFIT_URL, or else http://127.0.0.1:8000.
        api_key: An admin or predict key; by default FEWFIT_API_KEY.
        timeout: How many seconds the service may stay silent during a request.
    """

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, timeout: float = 600
    ) -> None:
        self._http = httpx.Client(**_connection(url, api_key, timeout))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        return str(self._http.base_url.copy_with(userinfo=b"")).rstrip("/")

    def _run(self, flow: Flow[T]) -> T:
        outcome = None
        while not isinstance(step := _advance(flow, outcome, self._http.base_url), tuple):
            if isinstance(step, Call):
                outcome = self._send(step)
            else:
                time.sleep(step)
                outcome = None
        return step[0]

    def _send(self, call: Call) -> httpx.Response | httpx.TransportError:
        content = call.body() if callable(call.body) else call.body
        try:
            with self._http.stream(**call.arguments, content=content) as response:
                if call.on_line and response.is_success:
                    for line in response.iter_lines():
                        call.on_line(line)
                else:
                    response.read()
        except httpx.TransportError as error:
            return error
        return response

    upload = _blocking(flows.upload)
    simulate = _blocking(flows.simulate)
    datasets = _blocking(flows.datasets)
    dataset = _blocking(flows.get_dataset)
    delete_dataset = _blocking(flows.delete_dataset)
    fit = _blocking(flows.fit)
    refit = _blocking(flows.refit)
    submit_refit = _blocking(flows.submit_refit)
    evaluate = _blocking(flows.evaluate)
    submit = _blocking(flows.submit)
    wait = _blocking(flows.wait)
    cancel = _blocking(flows.cancel)
    delete_job = _blocking(flows.delete_job)
    import_dataset = _blocking(flows.import_dataset)
    score = _blocking(flows.score)
    submit_import = _blocking(flows.submit_import)
    submit_score = _blocking(flows.submit_score)
    jobs = _blocking(flows.jobs)
    job = _blocking(flows.get_job)
    methods = _blocking(flows.methods)
    models = _blocking(flows.models)
    versions = _blocking(flows.versions)
    model = _blocking(flows.get_model)
    summary = _blocking(flows.summary)
    subspace = _blocking(flows.subspace)
    export = _blocking(flows.export)
    delete_model = _blocking(flows.delete_model)
    set_alias = _blocking(flows.set_alias)
    delete_alias = _blocking(flows.delete_alias)
    adapt = _blocking(task_flows.adapt)
    adapt_table = _blocking(task_flows.adapt_table)
    predict = _blocking(task_flows.predict)
    predict_table = _blocking(task_flows.predict_table)
    forecast = _blocking(forecast_flows.forecast)
    forecast_table = _blocking(forecast_flows.forecast_table)
    tasks = _blocking(task_flows.tasks)
    task = _blocking(task_flows.get_task)
    delete_task = _blocking(task_flows.delete_task)
    coefficients = _blocking(task_flows.coefficients)
    monitor = _blocking(task_flows.monitor)
    compare = _blocking(task_flows.compare)
    rows = _blocking(task_flows.rows)
    delete_rows = _blocking(task_flows.delete_rows)


class AsyncClient:
    """The same arguments and methods as `Client`. The methods are awaited."""

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, timeout: float = 600
    ) -> None:
        self._http = httpx.AsyncClient(**_connection(url, api_key, timeout))

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, flow: Flow[T]) -> T:
        outcome = None
        while not isinstance(step := _advance(flow, outcome, self._http.base_url), tuple):
            outcome = await (self._send(step) if isinstance(step, Call) else asyncio.sleep(step))
        return step[0]

    async def _send(self, call: Call) -> httpx.Response | httpx.TransportError:
        content = _from_thread(call.body()) if callable(call.body) else call.body
        try:
            async with self._http.stream(**call.arguments, content=content) as response:
                if call.on_line and response.is_success:
                    async for line in response.aiter_lines():
                        call.on_line(line)
                else:
                    await response.aread()
        except httpx.TransportError as error:
            return error
        return response

    upload = _awaitable(flows.upload)
    simulate = _awaitable(flows.simulate)
    datasets = _awaitable(flows.datasets)
    dataset = _awaitable(flows.get_dataset)
    delete_dataset = _awaitable(flows.delete_dataset)
    fit = _awaitable(flows.fit)
    refit = _awaitable(flows.refit)
    submit_refit = _awaitable(flows.submit_refit)
    evaluate = _awaitable(flows.evaluate)
    submit = _awaitable(flows.submit)
    wait = _awaitable(flows.wait)
    cancel = _awaitable(flows.cancel)
    delete_job = _awaitable(flows.delete_job)
    import_dataset = _awaitable(flows.import_dataset)
    score = _awaitable(flows.score)
    submit_import = _awaitable(flows.submit_import)
    submit_score = _awaitable(flows.submit_score)
    jobs = _awaitable(flows.jobs)
    job = _awaitable(flows.get_job)
    methods = _awaitable(flows.methods)
    models = _awaitable(flows.models)
    versions = _awaitable(flows.versions)
    model = _awaitable(flows.get_model)
    summary = _awaitable(flows.summary)
    subspace = _awaitable(flows.subspace)
    export = _awaitable(flows.export)
    delete_model = _awaitable(flows.delete_model)
    set_alias = _awaitable(flows.set_alias)
    delete_alias = _awaitable(flows.delete_alias)
    adapt = _awaitable(task_flows.adapt)
    adapt_table = _awaitable(task_flows.adapt_table)
    predict = _awaitable(task_flows.predict)
    predict_table = _awaitable(task_flows.predict_table)
    forecast = _awaitable(forecast_flows.forecast)
    forecast_table = _awaitable(forecast_flows.forecast_table)
    tasks = _awaitable(task_flows.tasks)
    task = _awaitable(task_flows.get_task)
    delete_task = _awaitable(task_flows.delete_task)
    coefficients = _awaitable(task_flows.coefficients)
    monitor = _awaitable(task_flows.monitor)
    compare = _awaitable(task_flows.compare)
    rows = _awaitable(task_flows.rows)
    delete_rows = _awaitable(task_flows.delete_rows)


async def _from_thread(blocks: Iterator[bytes]) -> AsyncIterator[bytes]:
    while block := await asyncio.to_thread(next, blocks, b""):
        yield block
