"""A proxy on loopback before a store, which counts requests, delays them and spoils them."""

import http.client
import socket
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

_ERRORS = {403: "AccessDenied", 412: "PreconditionFailed", 500: "InternalError", 503: "SlowDown"}


@dataclass
class Request:
    """A fault may change `body` and `headers`, before it has the request sent on by `forward`."""

    method: str
    path: str
    headers: dict
    body: bytes
    upstream: str
    sent: int = 0  # the bytes of the reply's body
    wave: int = 0

    @property
    def key(self):
        return unquote(self.path.partition("?")[0])

    def forward(self):
        with closing(http.client.HTTPConnection(self.upstream)) as connection:
            connection.request(self.method, self.path, self.body or None, self.headers)
            reply = connection.getresponse()
            return Reply(reply.status, dict(reply.getheaders()), reply.read())


@dataclass
class Reply:
    """After `cut` bytes of the body, the connection is closed, or else left silent if `stall`."""

    status: int
    headers: dict
    body: bytes
    cut: int | None = None
    stall: bool = False

    @classmethod
    def error(cls, status, code=None):
        text = f"<Error><Code>{code or _ERRORS[status]}</Code><Message>Made up.</Message></Error>"
        return cls(status, {}, text.encode())


LOST, SILENCE = Reply(0, {}, b""), Reply(0, {}, b"", stall=True)


class Proxy(ThreadingHTTPServer):
    """`fault(request)` gives a `Reply`, or None to leave the request alone.

    With `in_waves`, requests are held until this process has nothing more to do without their
    replies. The number of waves is then the longest chain of serial requests, on any machine.
    """

    request_queue_size = 512

    def __init__(self, options, delay=0):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = options["endpoint_url"].removeprefix("http://")
        self.options = options | {"endpoint_url": f"http://127.0.0.1:{self.server_port}"}
        self.delay, self.fault, self.in_waves, self.requests = delay, None, False, []
        self.closed, self._gate, self._wave = threading.Event(), threading.Event(), 0
        self.arrived = self.answered = self._held = 0
        self.lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closed.set()
        with suppress(OSError):  # which wakes the server's loop at once, on Linux
            self.socket.shutdown(socket.SHUT_RDWR)
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client may hang up at any time."""

    def taken(self):
        """The requests since the last call."""
        with self.lock:
            requests, self.requests = self.requests, []
        return requests

    def hold(self):
        """Wait for the next wave, and return its number. The first to come lets them all go."""
        with self.lock:
            gate, wave, first = self._gate, self._wave, not self._held
            self._held += 1
        quiet = 0
        while first and quiet < 3:
            before = self.arrived
            time.sleep(0.003)
            settled = before == self.arrived == self.answered + self._held
            quiet = quiet + 1 if settled and not _busy() else 0
        if first:
            with self.lock:
                self._gate, self._wave, self._held = threading.Event(), wave + 1, 0
            gate.set()
        gate.wait()
        return wave


def _busy():
    """Whether another thread of this process could run, as Linux tells."""
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):
            state = (thread / "stat").read_text().rpartition(")")[2].split()[0]
            if state in "RD" and int(thread.name) != threading.get_native_id():
                return True
    return False


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def serve(self):
        proxy, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.title(): value for name, value in self.headers.items() if name != "Expect"}
        request = Request(self.command, self.path, headers, body, proxy.upstream)
        with proxy.lock:
            proxy.requests.append(request)
            proxy.arrived += 1
        try:
            request.wave = proxy.hold() if proxy.in_waves else 0
            time.sleep(proxy.delay)
            self.answer(request, (proxy.fault and proxy.fault(request)) or request.forward())
        finally:
            with proxy.lock:
                proxy.answered += 1

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def answer(self, request, reply):
        if reply.status:
            body = b"" if self.command == "HEAD" else reply.body
            headers = {k.title(): v for k, v in reply.headers.items() if k != "Transfer-Encoding"}
            headers |= {} if self.command == "HEAD" else {"Content-Length": len(body)}
            self.send_response_only(reply.status)
            for name, value in ({"Content-Length": 0} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            request.sent = len(body[: reply.cut])
            self.wfile.write(body[: reply.cut])
        if reply.stall:
            self.server.closed.wait()
        if reply.cut is not None or not reply.status:
            self.close_connection = True
            self.connection.shutdown(socket.SHUT_RDWR)
