"""Send what is written to a connection in one turn of the event loop as one packet."""

import asyncio
from typing import Any

# From here up, data goes out at once, so that the transport can ask a fast writer to pause.
MAX_GATHERED_BYTES = 1 << 16


class GatheringTransport:
    """uvicorn writes an answer's head and body apart, and each write costs a tenth of a request.

    What is not defined here is the wrapped transport's own.
    """

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport = transport
        self._loop = loop
        self._gathered = b""
        self.is_closing = transport.is_closing  # asked in every request

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(self._gathered) + len(data) >= MAX_GATHERED_BYTES:
            self.flush()
            self._transport.write(data)
            return
        if not self._gathered:
            self._loop.call_soon(self.flush)
        self._gathered += data

    def write_eof(self) -> None:
        self.flush()
        self._transport.write_eof()

    def close(self) -> None:
        self.flush()
        self._transport.close()

    def flush(self) -> None:
        data, self._gathered = self._gathered, b""
        if data and not self.is_closing():
            self._transport.write(data)
