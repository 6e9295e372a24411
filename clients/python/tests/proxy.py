"""A loopback proxy under the path /db, which spoils the requests that it is told to."""

import http.client
import http.server
import json
import select
import threading
from contextlib import closing, suppress


class Proxy(http.server.ThreadingHTTPServer):
    def __init__(self, server):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream, self.url = server.address, f"http://127.0.0.1:{self.server_port}/db/"
        self.faults, self.requests = {}, []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def spoil(self, route, *faults):
        """Each of the next requests such as "POST /v1/load" gets one of the faults."""
        self.faults.setdefault(route, []).extend(faults)

    def bodies(self, route):
        return [body for sent, body in self.requests if sent == route]

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Handler(http.server.BaseHTTPRequestHandler):
    """It gives no length, so that an answer that is cut short looks like one that has ended."""

    def do_GET(self):
        assert self.path.startswith("/db/v1/")
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        route = f"{self.command} {self.path[3:].split('?')[0]}"
        self.server.requests.append((route, self.body))
        faults = self.server.faults.get(route)
        with closing(http.client.HTTPConnection(self.server.upstream)) as self.upstream:  # noqa: SIM117
            with suppress(OSError, http.client.HTTPException):
                (faults.pop(0) if faults else cut(None))(self)

    do_POST = do_PUT = do_GET

    def forward(self):
        self.upstream.request(self.command, self.path[3:], self.body)
        return self.upstream.getresponse()

    def begin(self, status, headers=()):
        self.send_response(status)
        for name, value in headers:
            if name.startswith("tidelog-"):
                self.send_header(name, value)
        self.end_headers()

    def await_client_leaving(self):
        select.select([self.connection], [], [])

    def log_message(self, *_):
        pass


def cut(marker, then=lambda handler: None):
    """Passes the answer on as far as the marker."""

    def fault(handler):
        with handler.forward() as response:
            handler.begin(response.status, response.getheaders())
            for line in response:
                if marker and marker in line:
                    handler.wfile.write(line[: line.index(marker)])
                    return then(handler)
                handler.wfile.write(line)

    return fault


def drop_answer(then=lambda handler: None):
    def fault(handler):
        with handler.forward() as response:
            response.read()
        then(handler)

    return fault


def drop_request(handler):
    pass


def fall_silent(handler):
    handler.await_client_leaving()


def answer(status, code=None):
    def fault(handler):
        handler.begin(status)
        body = json.dumps({"error": {"code": code, "message": "no"}}) if code else "<h1>No</h1>"
        handler.wfile.write(body.encode())

    return fault


def end_with(code, version):
    line = json.dumps({"op": "error", "code": code, "message": "no", "version": version})
    return lambda handler: handler.wfile.write(f"{line}\n".encode())
