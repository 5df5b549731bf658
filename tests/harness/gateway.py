"""A running `tallygate serve`, and every way to talk to it."""

import http.client
import json
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

import grpc

from tallygate.v1 import admin_pb2, report_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate.v1.ingest_pb2_grpc import IngestServiceStub
from tallygate.v1.report_pb2_grpc import ReportServiceStub
from tallygate_server.formats.tabular import report_rows
from tests.harness.processes import Process, tallygate

ANY_PORTS = {"http": "127.0.0.1:0", "grpc": "127.0.0.1:0", "admin": "127.0.0.1:0"}
BRIDGE_KEY_ID, BRIDGE_SECRET = "TESTBRIDGE", "made-up-bridge-secret"


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def reason(self):
        return self.headers["X-Reject-Reason"]

    def json(self):
        return json.loads(self.body)


def request(base_url, method, path, body=None, headers=None, *, source=None):
    """Bytes go as they are and anything else as JSON. `source` is a loopback address."""
    if body is not None and not isinstance(body, bytes):
        body = json.dumps(body).encode()
    connection = http.client.HTTPConnection(
        urlsplit(base_url).netloc, timeout=60, source_address=source and (source, 0)
    )
    with closing(connection):
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())


def bearer(token):
    return (("authorization", f"Bearer {token}"),)


class Gateway:
    def __init__(self, folder: Path, **settings):
        self.folder = folder
        keys = json.dumps({BRIDGE_KEY_ID: BRIDGE_SECRET})
        self.settings = ANY_PORTS | {"data_dir": folder / "data", "bridge_keys": keys} | settings
        self.data_dir = Path(self.settings["data_dir"])
        self.start()

    def start(self):
        """After a stop, it comes back on the same ports."""
        self.process = Process(self.folder, "serve", **self.settings)
        self.url = self.process.places["HTTP"]
        self.sign_in_link = self.process.places["Dashboard"]
        self.admin_url = self.sign_in_link.partition("/login")[0]
        self.settings |= {
            "http": urlsplit(self.url).netloc,
            "grpc": self.process.places["gRPC"],
            "admin": urlsplit(self.admin_url).netloc,
        }
        self.token = (self.data_dir / "admin.token").read_text().strip()

    def stop(self):
        if channel := vars(self).pop("channel", None):
            channel.close()
        return self.process.stop()

    def get(self, path, headers=None, **options):
        return request(self.url, "GET", path, None, headers, **options)

    def post(self, path, body, headers=None, **options):
        return request(self.url, "POST", path, body, headers, **options)

    def get_admin(self, path):
        return request(self.admin_url, "GET", path, headers=dict(bearer(self.token)))

    def cli(self, *arguments, check=True):
        return tallygate(*arguments, check=check, **self.settings)

    @cached_property
    def channel(self):
        return grpc.insecure_channel(self.settings["grpc"], [("grpc.enable_http_proxy", 0)])

    @property
    def ingest(self):
        return IngestServiceStub(self.channel)

    @property
    def reports(self):
        return ReportServiceStub(self.channel)

    @property
    def admin(self):
        return AdminServiceStub(self.channel)

    @property
    def as_admin(self):
        """The options of a call: `gateway.admin.Purge(request, **gateway.as_admin)`."""
        return {"metadata": bearer(self.token), "timeout": 120, "wait_for_ready": True}

    def create_token(self, *scopes):
        wanted = admin_pb2.CreateTokenRequest(scopes=[f"SCOPE_{name.upper()}" for name in scopes])
        return self.admin.CreateToken(wanted, **self.as_admin)

    def export(self, kind, **having):
        """The stored records of a kind that have these values."""
        wanted = report_pb2.ExportRequest(kind=f"RECORD_KIND_{kind.upper().replace('-', '_')}")
        pages = self.reports.Export(wanted, **self.as_admin)
        records = (json.loads(record) for page in pages for record in page.records)
        return [record for record in records if having.items() <= record.items()]

    def answer(self, name, /, since="", until="", by=(), **options):
        """Any option that is not a field of the request is a filter."""
        own = {key: options.pop(key) for key in {"where", "stats", "steps", "limit"} & set(options)}
        wanted = report_pb2.RunReportRequest(
            name=name, since=since, until=until, by=by, filters=options, **own
        )
        return self.reports.RunReport(wanted, **self.as_admin)

    def report(self, name, /, *arguments, **options):
        return report_rows(self.answer(name, *arguments, **options))
