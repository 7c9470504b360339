"""Talks to websocket_app.py. Arguments: gateway port, host name, token, and for TLS the certificate."""

import random
import socket
import ssl
import sys

from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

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


def raised(kind, action):
    try:
        action()
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


assert raised(InvalidStatus, lambda: dial("wrong").__enter__()).response.status_code == 401

with dial(token) as app:
    assert app.subprotocol == "second"
    assert "permessage-deflate" in app.response.headers["Sec-WebSocket-Extensions"]
    assert app.recv(PATIENCE) == "authorization: None"
    for message in ["", "grüße", random.Random(1).randbytes(4 << 20)]:
        app.send(message)
        assert app.recv(PATIENCE) == message
    app.send(["in ", "three ", "fragments"])
    assert app.recv(PATIENCE) == "in three fragments"
    assert app.ping().wait(PATIENCE)
    app.send("close")
    close = raised(ConnectionClosed, lambda: app.recv(PATIENCE)).rcvd
    assert (close.code, close.reason) == (4001, "as asked")

with dial(token) as app:
    app.recv(PATIENCE)
    app.close(4002)
