//! An HTTP app that says what it was asked.

/// A Python script that serves HTTP/1.1 on port 8080, and answers `{"path", "headers", "body"}`.
/// The headers' names are in lower case.
pub const MIRROR_SERVER: &str = "
import http.server, json
class Mirror(http.server.BaseHTTPRequestHandler):
    protocol_version, wbufsize = 'HTTP/1.1', -1
    def do_GET(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get('content-length', 0))).decode()
        seen = json.dumps({'path': self.path, 'headers': headers, 'body': body}).encode()
        self.send_response(200)
        self.send_header('Content-Length', len(seen))
        self.end_headers()
        self.wfile.write(seen)
    do_POST = do_GET
    def log_message(self, *_):
        pass
http.server.ThreadingHTTPServer(('127.0.0.1', 8080), Mirror).serve_forever()
";

pub const MIRROR_PORT: u16 = 8080;
