"""A proxy on loopback in front of the tests' own S3 server, which fails as S3 documents."""

import http.client
import re
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CODES = {
    403: "AccessDenied",
    409: "ConditionalRequestConflict",
    500: "InternalError",
    503: "SlowDown",
}


@dataclass
class Fault:
    """What befalls the next `times` requests whose `METHOD /path?query` matches the pattern.

    `kind` is a status to answer with; "cut" for half of the body; "lost" for no answer to a request
    that was carried out; or bytes, for a body to answer 200 with.
    """

    pattern: str
    kind: int | str | bytes
    times: int = 1


class FaultyS3(ThreadingHTTPServer):
    def __init__(self, s3_port):
        super().__init__(("127.0.0.1", 0), Relay)
        self.s3_port, self.faults, self.lock = s3_port, [], threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def fail(self, pattern, kind, times=1):
        self.faults.append(Fault(pattern, kind, times))

    def take(self, request):
        with self.lock:
            for fault in self.faults:
                if fault.times and re.search(fault.pattern, request):
                    fault.times -= 1
                    return fault.kind
        return None


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self):
        self.close_connection = True
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.take(f"{self.command} {self.path}")
        if isinstance(fault, int):
            return self.answer(fault, f"<Error><Code>{CODES[fault]}</Code></Error>".encode())
        if isinstance(fault, bytes):
            return self.answer(200, fault)
        s3 = http.client.HTTPConnection("127.0.0.1", self.server.s3_port)
        passed_on = {name: value for name, value in self.headers.items() if name != "Expect"}
        s3.request(self.command, self.path, sent, passed_on)
        with s3.getresponse() as response:
            body = response.read()
        s3.close()
        if fault == "lost":
            return None
        kept = body[: len(body) // 2] if fault == "cut" else body
        return self.answer(response.status, kept, response.getheaders())

    def answer(self, status, body, headers=None):
        self.send_response_only(status)
        for name, value in headers or [("Content-Length", len(body)), ("Connection", "close")]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay  # noqa: N815
