"""An SSH server that runs nothing: each session gets its command and its input back. Argument: its port.

OpenSSH's own cannot stand in: as root it needs privileges that a sandbox lacks.
"""

import asyncio
import sys

import asyncssh


class Open(asyncssh.SSHServer):
    def begin_auth(self, _user):
        return False


async def echo(session):
    session.stdout.write(session.command.encode())
    while data := await session.stdin.read(1 << 16):
        session.stdout.write(data)
        await session.stdout.drain()
    session.exit(0)


async def main():
    key = asyncssh.generate_private_key("ssh-ed25519")
    options = {"server_host_keys": [key], "process_factory": echo, "encoding": None}
    await asyncssh.create_server(Open, "127.0.0.1", int(sys.argv[1]), **options)
    await asyncio.Future()


asyncio.run(main())
