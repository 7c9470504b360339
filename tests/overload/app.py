"""Echoes on TCP and UDP port 7000, and serves HTTP/1.1 on port 8080."""

import contextlib
import socket
import threading


def pattern(length):
    return (bytes(range(251)) * (length // 251 + 1))[:length]


def echo(connection):
    while data := connection.recv(1 << 16):
        connection.sendall(data)


def look_up(name):
    try:
        return socket.gethostbyname(name + ".")
    except OSError:
        return "failed"


def serve_http(connection):
    reader = connection.makefile("rb")
    while line := reader.readline():
        _, action, argument = (line.split()[1].decode() + "/").split("/")[:3]
        fields = dict(field.lower().split(b":", 1) for field in iter(reader.readline, b"\r\n"))
        length = int(fields.get(b"content-length", 0))
        if action == "later":
            # The answer begins at once, and its body follows that of the request.
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % int(argument))
            reader.read(length)
            connection.sendall(pattern(int(argument)))
            continue
        body = reader.read(length) or b"ok"
        if action == "bytes":
            body = pattern(int(argument))
        elif action == "lookup":
            body = look_up(argument).encode()
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


def run(serve, connection):
    with contextlib.suppress(OSError, ValueError), connection:
        serve(connection)


def listen(port, serve):
    listener = socket.create_server(("127.0.0.1", port), backlog=1024)
    while True:
        threading.Thread(target=run, args=(serve, listener.accept()[0]), daemon=True).start()


datagrams = socket.socket(type=socket.SOCK_DGRAM)
datagrams.bind(("127.0.0.1", 7000))
threading.Thread(target=listen, args=(7000, echo)).start()
threading.Thread(target=listen, args=(8080, serve_http)).start()
while True:
    datagrams.sendto(*datagrams.recvfrom(1 << 16))
