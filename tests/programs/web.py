"""A web service that says its name: web.py NAME HOST PORT."""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

NAME, HOST, PORT = sys.argv[1:]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        is_scrape = self.path == "/metrics"
        body = f'web_info{{says="{NAME}"}} 1\n' if is_scrape else NAME
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())


ThreadingHTTPServer((HOST, int(PORT)), Handler).serve_forever()
