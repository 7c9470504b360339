"""A resolver and some origins, in a network namespace of their own.

Each line of standard input is an expression, whose value is printed as JSON.
"""

import contextlib
import http.server
import io
import json
import socket
import socketserver
import ssl
import struct
import sys
import threading
import zipfile

A, CNAME, AAAA = 1, 5, 28
RESOLVER, SILENT_RESOLVER = "192.0.2.2", "192.0.2.3"

zone = {
    "a.good.test": ["192.0.2.10"],
    "six.good.test": ["2001:db8::10"],
    "both.good.test": ["192.0.2.10", "2001:db8::10"],
    "www.good.test": "edge.cdn.test",
    "edge.cdn.test": ["192.0.2.11"],
    "xn--bcher-kva.good.test": ["192.0.2.10"],
    "big.good.test": [f"198.51.100.{host}" for host in range(1, 250)] + ["192.0.2.11"],
    "home.good.test": ["192.0.2.1"],
    "good.test": ["192.0.2.11"],
    "shared.test": ["192.0.2.10"],
    "other.test": ["192.0.2.11"],
}

# What has arrived: names looked up, addresses connected to, names spoken, and datagrams' sizes.
asked, dialled, spoken, datagrams = [], [], [], []


def wire(name):
    return b"".join(bytes([len(label)]) + label.encode() for label in name.split(".")) + b"\0"


def answer(query, most):
    labels, end = [], 12
    while query[end]:
        labels.append(query[end + 1 : end + 1 + query[end]].decode())
        end += query[end] + 1
    name, kind, records, owner = (
        ".".join(labels),
        int.from_bytes(query[end + 1 : end + 3], "big"),
        [],
        b"\xc0\x0c",
    )
    asked.append(name)
    while isinstance(zone.get(name), str):
        name = zone[name]
        records.append(owner + struct.pack("!HHIH", CNAME, 1, 0, len(wire(name))) + wire(name))
        owner = wire(name)
    for address in zone.get(name, []):
        if kind == (AAAA if ":" in address else A):
            data = socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)
            records.append(owner + struct.pack("!HHIH", kind, 1, 0, len(data)) + data)
    flags = 0x8180 if name in zone else 0x8183
    if end + 5 + sum(map(len, records)) > most:
        flags, records = flags | 0x200, []
    return (
        query[:2] + struct.pack("!5H", flags, 1, len(records), 0, 0) + query[12 : end + 5] + b"".join(records)
    )


def resolve_over_tcp(connection):
    stream = connection.makefile("rb")
    reply = answer(stream.read(int.from_bytes(stream.read(2), "big")), 65535)
    connection.sendall(struct.pack("!H", len(reply)) + reply)


def greet_and_echo(connection):
    dialled.append(connection.getsockname()[0].removeprefix("::ffff:"))
    connection.sendall(b"hello")
    while data := connection.recv(1 << 16):
        connection.sendall(data)


def echo_datagram(datagram):
    datagrams.append(len(datagram))
    return datagram


def wheel():
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr("demo.py", "print('demo runs')\n")
        files.writestr("demo-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n")
        files.writestr("demo-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        files.writestr("demo-1.0.dist-info/RECORD", "")
    return archive.getvalue()


PAGES = {
    "/simple/demo/": b'<!DOCTYPE html><a href="https://www.good.test/demo-1.0-py3-none-any.whl">demo</a>',
    "/demo-1.0-py3-none-any.whl": wheel(),
    "/large": bytes(range(256)) * 32768,
}


class Site(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        spoken.append(self.headers["Host"])
        body = PAGES.get(self.path, f"page of {self.headers['Host']}\n".encode())
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def serve_tls(connection):
    with tls.wrap_socket(connection, server_side=True) as secured:
        Site(secured, ("", 0), None)


def start(work):
    threading.Thread(target=work, daemon=True).start()


def serve_tcp(host, port, handle):
    class Server(socketserver.ThreadingTCPServer):
        address_family, daemon_threads, request_queue_size = socket.AF_INET6, True, 1024

        def finish_request(self, connection, _):
            with contextlib.suppress(OSError):
                handle(connection)

    start(Server((host, port), None).serve_forever)


def serve_udp(host, port, respond):
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind((host, port))

    def work():
        while True:
            datagram, peer = sock.recvfrom(1 << 16)
            if (reply := respond(datagram)) is not None:
                sock.sendto(reply, peer)

    start(work)


def serve(certificate, key):
    tls.load_cert_chain(certificate, key)
    tls.sni_callback = lambda _socket, name, _context: spoken.append(name)
    serve_udp(RESOLVER, 53, lambda query: answer(query, 1232))
    serve_udp(SILENT_RESOLVER, 53, lambda _: None)
    serve_tcp(f"::ffff:{RESOLVER}", 53, resolve_over_tcp)
    serve_tcp("::", 80, lambda connection: Site(connection, ("", 0), None))
    serve_tcp("::", 443, serve_tls)
    for port in (8080, 8081):
        serve_tcp("::", port, greet_and_echo)
    for host in ("192.0.2.10", "192.0.2.11", "2001:db8::10"):
        serve_udp(host, 5000, echo_datagram)


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
for line in sys.stdin:
    print(json.dumps(eval(line)), flush=True)
