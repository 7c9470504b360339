"""Talks to mcp_server.py by each of a host port's names, and prints who it was taken for. Argument: the port."""

import asyncio
import sys

from mcp import Client


async def converse(host):
    progress = []

    async def note(done, total, _message):
        progress.append((done, total))

    async with Client(f"http://{host}:{sys.argv[1]}/mcp") as client:
        assert {tool.name for tool in (await client.list_tools()).tools} == {"caller", "reverse"}
        text = "abc" * 100_000
        result = await client.call_tool("reverse", {"text": text}, progress_callback=note)
        assert result.content[0].text == text[::-1]
        assert progress == [(1, 2)]
        print((await client.call_tool("caller")).content[0].text)


for host in ("host.sand", "localhost", "127.0.0.1"):
    asyncio.run(converse(host))
