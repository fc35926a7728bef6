"""A real control room on loopback, and a bare HTTP client for it."""

import base64
import http.client
import json
import signal
import struct
import subprocess
from urllib.parse import urlsplit

from tests.commands import RVSIM


class Page:
    """The page at a URL, as a program sees it."""

    def __init__(self, url, token=None, tls=None):
        self.url, self.token, self._tls = url, token, tls

    def ask(self, path, fields=None, **headers):
        """Return the status, the body and the headers. With `fields` it posts, as the page does.

        A header of None is left out.
        """
        place = urlsplit(self.url)
        own = {"Origin": None if fields is None else self.url.rstrip("/")}
        own["Authorization"] = self.token and f"Bearer {self.token}"
        headers = {name: value for name, value in (own | headers).items() if value is not None}
        body = fields if fields is None or isinstance(fields, bytes) else json.dumps(fields)
        if place.scheme == "https":
            connection = http.client.HTTPSConnection(place.netloc, context=self._tls, timeout=120)
        else:
            connection = http.client.HTTPConnection(place.netloc, timeout=120)
        try:
            connection.request("GET" if fields is None else "POST", f"/{path}", body, headers)
            response = connection.getresponse()
            return response.status, response.read(), response.headers
        finally:
            connection.close()

    def json(self, path, fields=None):
        status, body, _ = self.ask(f"api/{path}", fields)
        assert status == 200, body
        return json.loads(body)

    def value(self, point):
        ids = [described["id"] for described in self.json("grid")["points"]]
        values = base64.b64decode(self.json("view")["frame"]["values"])
        return struct.unpack_from("<f", values, 4 * ids.index(point))[0]


class WebGateway(Page):
    """A process of `rvsim gateway web`."""

    def __init__(self, server, run_id, folder, *words, env=None):
        self.log = folder / "web.txt"
        common = ["--server", server, "--run", run_id, "--listen", "127.0.0.1:0"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [RVSIM, "gateway", "web", *map(str, [*common, *words])],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=env,
            )
        line = self.process.stdout.readline()
        assert line.startswith("control room at "), self.log.read_text()
        super().__init__(line.split()[-1])

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        self.process.send_signal(signal.SIGTERM)
        try:
            status = self.process.wait(60)
        finally:
            self.process.kill()
            self.process.stdout.close()
        text = self.log.read_text()
        assert (error or status == 0) and "Traceback" not in text, text[-5000:]
