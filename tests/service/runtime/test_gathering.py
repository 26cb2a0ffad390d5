import asyncio
import socket

import pytest

from fewfit_service.runtime.gathering import MAX_GATHERED_BYTES, GatheringTransport


async def connected():
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_connection(asyncio.Protocol, sock=ours)
    return GatheringTransport(transport, loop), theirs


def test_the_writes_of_one_turn_leave_together_after_it():
    async def run():
        transport, theirs = await connected()
        with theirs:
            transport.write(b"head")
            transport.write(b"body")
            with pytest.raises(BlockingIOError):
                theirs.recv(100)
            await asyncio.sleep(0)
            assert theirs.recv(100) == b"headbody"
            transport.close()

    asyncio.run(run())


@pytest.mark.parametrize("end", ["close", "write_eof"])
def test_nothing_is_lost_or_reordered_around_a_long_write_or_the_end(end):
    async def run():
        transport, theirs = await connected()
        reader, writer = await asyncio.open_connection(sock=theirs)
        pieces = [b"a", b"b" * (50 * MAX_GATHERED_BYTES), b"c"]
        for piece in pieces:
            transport.write(piece)
        assert transport.get_write_buffer_size()  # so the writer can be asked to pause
        getattr(transport, end)()
        assert await reader.read() == b"".join(pieces)
        writer.close()
        transport.close()

    asyncio.run(run())
