"""The soak's app. Whatever it is sent comes back, followed by its SHA-256. The argument is a host port."""

import contextlib
import hashlib
import http.server
import socket
import socketserver
import struct
import sys
import threading

RAW_PORT, HTTP_PORT, HOST_PORT = 7000, 8000, int(sys.argv[1])
BLOCK = 1 << 18


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def echo(client, echoer=None):
    """With an `echoer`, the bytes go there and back first."""
    digest = hashlib.sha256()
    while data := client.recv(1 << 14 if echoer else BLOCK):
        if echoer:
            echoer.sendall(data)
            data = echoer.recv(len(data), socket.MSG_WAITALL)
        digest.update(data)
        client.sendall(data)
    client.sendall(digest.digest())


def serve_raw(client):
    with client:
        try:
            mode = client.recv(1)
            if mode == b"e":
                echo(client)
            elif mode == b"o":
                with socket.create_connection(("127.0.0.1", HOST_PORT)) as echoer:
                    # No HTTP request starts so.
                    echoer.sendall(b"\0")
                    echoer.recv(1)
                    echo(client, echoer)
            else:
                client.sendall(client.recv(BLOCK))
                reset(client)
        except OSError:
            reset(client)


def serve_datagrams():
    app = socket.socket(type=socket.SOCK_DGRAM)
    app.bind(("127.0.0.1", RAW_PORT))
    while True:
        data, sender = app.recvfrom(1 << 16)
        app.sendto(data + hashlib.sha256(data).digest(), sender)


class Page(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        body += hashlib.sha256(body).digest()
        self.send_response_only(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Site(socketserver.ThreadingTCPServer):
    request_queue_size = 1024


threading.Thread(target=serve_datagrams).start()
listener = socket.create_server(("127.0.0.1", RAW_PORT), backlog=1024)
threading.Thread(target=Site(("127.0.0.1", HTTP_PORT), Page).serve_forever).start()
while True:
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=serve_raw, args=[connection]).start()
