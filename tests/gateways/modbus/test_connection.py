import asyncio
import socket

import pytest
from pymodbus.pdu.bit_message import ReadCoilsResponse

from regfleet.gateways.modbus.connection import Connection


def test_a_cancellation_that_comes_with_an_answer_is_not_lost():
    async def request(_):
        answer = asyncio.get_running_loop().create_future()
        asyncio.get_running_loop().call_soon(answer.set_result, ReadCoilsResponse())
        asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
        return await asyncio.wait_for(answer, 60)

    async def scenario(connection):
        with connection.in_use():
            await connection.exchange(request, "a read")

    with socket.create_server(("127.0.0.1", 0)) as server, pytest.raises(asyncio.CancelledError):
        asyncio.run(scenario(Connection(*server.getsockname())))
