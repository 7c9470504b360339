"""The WebSocket app in the guest: it speaks first, echoes, and closes when told to."""

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve


def converse(socket):
    socket.send(f"authorization: {socket.request.headers.get('Authorization')}")
    try:
        while (message := socket.recv()) != "close":
            socket.send(message)
        socket.close(4001, "as asked")
    except ConnectionClosed as closed:
        print("closed with", closed.rcvd and closed.rcvd.code)


with serve(converse, "127.0.0.1", 8000, subprotocols=["second"], max_size=None) as server:
    server.serve_forever()
