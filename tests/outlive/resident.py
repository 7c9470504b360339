"""Echoes, and takes its orders from files in its workdir, which work while no daemon runs."""

import errno
import itertools
import os
import socket
import threading
import time

INSTANCE = os.urandom(8).hex()
# How each connection has ended that did not end cleanly.
errors = []


def echo(connection):
    try:
        with connection:
            while data := connection.recv(1 << 16):
                connection.sendall(data)
    except OSError as error:
        errors.append(errno.errorcode[error.errno])


def serve(listener):
    while True:
        threading.Thread(target=echo, args=listener.accept()[:1], daemon=True).start()


def dial(port):
    """Echoes on a connection to a host port too."""
    connection = socket.create_connection(("127.0.0.1", port))
    threading.Thread(target=echo, args=[connection], daemon=True).start()


def count(first, last):
    print("\n".join(map(str, range(first, last))))


threading.Thread(target=serve, args=[socket.create_server(("127.0.0.1", 7000))], daemon=True).start()
for number in itertools.count():
    while not os.path.exists(f"order-{number}"):
        time.sleep(0.02)
    with open(f"order-{number}") as order, open("draft", "w") as draft:
        draft.write(str(eval(order.read())))
    os.rename("draft", f"answer-{number}")
