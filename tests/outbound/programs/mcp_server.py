"""An MCP server that takes only its own address as `Host`. Argument: its port."""

import sys

from mcp.server.mcpserver import Context, MCPServer
from mcp.server.transport_security import TransportSecuritySettings

port = int(sys.argv[1])
server = MCPServer("on-the-host", log_level="ERROR")


@server.tool()
def caller(context: Context) -> str:
    return context.headers.get("x-sand-sandbox-id", "nobody")


@server.tool()
async def reverse(text: str, context: Context) -> str:
    await context.report_progress(1, 2)
    return text[::-1]


security = TransportSecuritySettings(allowed_hosts=[f"127.0.0.1:{port}"])
server.run("streamable-http", port=port, transport_security=security)
