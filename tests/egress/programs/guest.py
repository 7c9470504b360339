"""A sandbox's command. Each line that arrives on port 7000 is an expression, whose value goes back as JSON."""

import concurrent.futures
import contextlib
import errno
import json
import os
import socket
import ssl
import struct
import subprocess
import time

socket.setdefaulttimeout(25)
held = {}


def told(work):
    """What `work` gives, or the name of its error."""
    try:
        return work()
    except socket.gaierror as error:
        return "no such name" if error.errno == socket.EAI_NONAME else str(error)
    except ssl.SSLError as error:
        return error.reason
    except OSError as error:
        return errno.errorcode.get(error.errno, repr(error))


def reach(host, port=8080, keep_as=None):
    """An error after `connect()` is told apart from one in it."""

    def work():
        held[keep_as] = connection = socket.create_connection((host, port))
        greeting = told(lambda: connection.recv(5).decode())
        return greeting if greeting == "hello" else f"connected, and then {greeting!r}"

    return told(work)


def echoes(key):
    def work():
        held[key].sendall(b"ping")
        return held[key].recv(4).decode()

    return told(work)


def next_on(key):
    return told(lambda: held[key].recv(1).decode())


def addresses(name):
    return told(lambda: sorted({info[4][0] for info in socket.getaddrinfo(name, 80)}))


def reach_many(count):
    def work(number):
        with socket.create_connection((f"n{number}.good.test", 8080)) as connection:
            return connection.recv(5) == b"hello"

    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        return sum(pool.map(work, range(count)))


def family(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def ask(server, name, over_tcp=False):
    """The answer's code, its count of records, and whether it is truncated."""
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    query = struct.pack("!6H", 7, 0x100, 1, 0, 0, 0) + labels + b"\0\0\1\0\1"
    with socket.socket(family(server), socket.SOCK_STREAM if over_tcp else socket.SOCK_DGRAM) as sock:
        sock.connect((server, 53))
        sock.sendall(struct.pack("!H", len(query)) * over_tcp + query)
        stream = sock.makefile("rb")
        reply = stream.read(int.from_bytes(stream.read(2), "big")) if over_tcp else sock.recv(512)
    _, flags, _, answers = struct.unpack_from("!4H", reply)
    return [flags & 15, answers, bool(flags & 0x200)]


def send_datagram(host, size, keep_as=None):
    host = socket.getaddrinfo(host, 5000)[0][4][0]
    if keep_as is None or keep_as not in held:
        held[keep_as] = socket.socket(family(host), socket.SOCK_DGRAM)
    datagram = os.urandom(size)
    held[keep_as].sendto(datagram, (host, 5000))
    return datagram.hex(), host


def datagram_echoes(host, size, keep_as=None):
    """It must come back whole, and from where it went."""
    sent = send_datagram(host, size, keep_as)
    datagram, peer = held[keep_as].recvfrom(1 << 16)
    return (datagram.hex(), peer[0]) == sent and peer[1] == 5000


def http(host, *names):
    """The status of a request for each name, on one connection."""
    with socket.create_connection((host, 80)) as connection, connection.makefile("rb") as stream:
        statuses = []
        for name in names:
            connection.sendall(f"GET / HTTP/1.1\r\nHost: {name}\r\n\r\n".encode())
            head = list(iter(lambda: stream.readline().strip().lower(), b""))
            statuses.append(int(head[0].split()[1]))
            stream.read(next(int(line[15:]) for line in head if line.startswith(b"content-length:")))
        return statuses


def handshake(host, name, record_bytes=1 << 14, write_bytes=1 << 14, keep_as=None):
    """A real handshake, whose hello is cut into records, and those into writes."""
    context = ssl.create_default_context(cafile="certificate.pem")
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = context.wrap_bio(incoming, outgoing, server_hostname=name)

    def is_done():
        try:
            tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True

    def work():
        held[keep_as] = connection = socket.create_connection((host, 443))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        is_done()
        hello = outgoing.read()[5:]
        parts = (hello[start : start + record_bytes] for start in range(0, len(hello), record_bytes))
        records = b"".join(b"\x16\3\1" + struct.pack("!H", len(part)) + part for part in parts)
        for start in range(0, len(records), write_bytes):
            connection.sendall(records[start : start + write_bytes])
            # So that the writes arrive apart.
            time.sleep(0.001)
        while not is_done():
            if data := connection.recv(1 << 16):
                incoming.write(data)
            else:
                incoming.write_eof()
        return "secured"

    return told(work)


def shell(command):
    return subprocess.getstatusoutput(command)


listener = socket.create_server(("127.0.0.1", 7000))
listener.settimeout(None)
while True:
    test, _ = listener.accept()
    test.settimeout(None)
    # The daemon may be restarted.
    with contextlib.suppress(ConnectionResetError):
        for line in test.makefile():
            test.sendall(json.dumps(eval(line)).encode() + b"\n")
