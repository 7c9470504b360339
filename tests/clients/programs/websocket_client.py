"""Talks to websocket_app.py. Arguments: gateway port, host name, token, and for TLS the certificate."""

import asyncio
import random
import socket
import ssl
import sys

# The other client shares a TLS socket between two threads, and then now and again reads a false end.
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

PATIENCE = 30
port, host, token, *certificate = sys.argv[1:]


def dial(token):
    return connect(
        f"{'wss' if certificate else 'ws'}://{host}:{port}/",
        sock=socket.create_connection(("127.0.0.1", int(port))),
        ssl=ssl.create_default_context(cafile=certificate[0]) if certificate else None,
        proxy=None,
        additional_headers={"Authorization": f"Bearer {token}"},
        subprotocols=["first", "second"],
        open_timeout=PATIENCE,
        max_size=None,
    )


async def raised(kind, action):
    try:
        await action
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


async def converse():
    assert (await raised(InvalidStatus, dial("wrong"))).response.status_code == 401

    async with dial(token) as app:
        assert app.subprotocol == "second"
        assert "permessage-deflate" in app.response.headers["Sec-WebSocket-Extensions"]
        assert await app.recv() == "authorization: None"
        for message in ["", "grüße", random.Random(1).randbytes(4 << 20)]:
            await app.send(message)
            assert await app.recv() == message
        await app.send(["in ", "three ", "fragments"])
        assert await app.recv() == "in three fragments"
        pong = await app.ping()
        await pong
        await app.send("close")
        close = (await raised(ConnectionClosed, app.recv())).rcvd
        assert (close.code, close.reason) == (4001, "as asked")

    async with dial(token) as app:
        await app.recv()
        await app.close(4002)


asyncio.run(asyncio.wait_for(converse(), 2 * PATIENCE))
