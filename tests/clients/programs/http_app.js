// The HTTP app in the guest. It remembers every request that reaches it.

import { createHash } from "node:crypto";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

const WEBSOCKET_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

const seen = [];
let file = Buffer.alloc(0);

async function answer(request, response) {
  const { pathname, searchParams } = new URL(request.url, "http://app");
  const body = await buffer(request);
  if (pathname === "/seen") {
    return response.end(JSON.stringify(seen));
  }
  seen.push(`${request.method} ${request.url}`);
  switch (pathname) {
    case "/file":
      if (request.method === "GET") {
        return response.end(file);
      }
      file = body;
      return response.end("stored");
    case "/headers":
      return response.end(JSON.stringify(request.headers));
    case "/listen":
      return listen(Number(searchParams.get("port")), () => response.end());
    default:
      response.setHeader("Content-Type", "text/html");
      return response.end(`<!doctype html><title>App</title><h1>Port ${request.socket.localPort}</h1>`);
  }
}

function answerExpectation(request, response) {
  if (request.url === "/full") {
    return response.writeHead(413).end("no room");
  }
  response.writeContinue();
  return answer(request, response);
}

function acceptWebSocket(request, socket) {
  seen.push(`UPGRADE ${request.url}`);
  const accept = createHash("sha1").update(`${request.headers["sec-websocket-key"]}${WEBSOCKET_GUID}`);
  socket.on("error", () => socket.destroy());
  socket.write(
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
      `Sec-WebSocket-Accept: ${accept.digest("base64")}\r\n\r\n`,
  );
}

function listen(port, whenListening) {
  createServer(answer)
    .on("checkContinue", answerExpectation)
    .on("upgrade", acceptWebSocket)
    .listen(port, "127.0.0.1", whenListening);
}

listen(8000);
