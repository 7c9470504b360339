"""Echoes TCP and UDP on port 7000, and serves HTTP on port 8080."""

import contextlib
import os
import socket
import threading
import time

INSTANCE = os.urandom(8).hex().encode()


def start(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


def echo(connection):
    while data := connection.recv(1 << 16):
        connection.sendall(data)


def echo_datagrams(app):
    while True:
        app.sendto(*app.recvfrom(1 << 16))


def answer(connection):
    """`/held/NAME` makes the file NAME, and waits for the file `release`. `/endless` ends only with its connection."""
    with connection.makefile("rb") as lines:
        while request := lines.readline():
            while lines.readline().strip():
                pass
            path = request.split()[1].decode()
            if path == "/endless":
                connection.sendall(b"HTTP/1.1 200 OK\r\n\r\npart")
                continue
            if path.startswith("/held/"):
                open(path.removeprefix("/held/"), "w").close()
                while not os.path.exists("release"):
                    time.sleep(0.01)
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 16\r\n\r\n" + INSTANCE)


def serve(listener, handler):
    def run(connection):
        with contextlib.suppress(OSError), connection:
            handler(connection)

    while True:
        start(run, listener.accept()[0])


datagrams = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
datagrams.bind(("127.0.0.1", 7000))
start(echo_datagrams, datagrams)
start(serve, socket.create_server(("127.0.0.1", 7000), backlog=1024), echo)
serve(socket.create_server(("127.0.0.1", 8080), backlog=1024), answer)
