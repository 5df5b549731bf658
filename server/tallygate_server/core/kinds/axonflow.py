"""AxonFlow pings. A heartbeat never gets the synthetic stream, nor a synthetic ping another."""

from collections.abc import Iterator, Sequence

from tallygate.v1 import axonflow_pb2, ingest_pb2, report_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.axonflow_pb2 import Ping
from tallygate_server.core.kinds.declaration import IdPlace, Policy, RecordKind, Verdict, judge_each
from tallygate_server.core.privacy import Change, Changes
from tallygate_server.core.privacy.changes import OFF_ALLOWLIST
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import UNKNOWN
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal
from tallygate_server.store import tables
from tallygate_server.store.tables import Row
from tallygate_server.transport.request_ids import new_request_id

_Request = ingest_pb2.IngestPingsRequest | ingest_pb2.IngestSyntheticPingsRequest
_Response = ingest_pb2.IngestPingsResponse | ingest_pb2.IngestSyntheticPingsResponse

_MOST_BYTES = 64 * 1024
_MOST_FEATURES = 32
_LISTED = ("deployment_mode", "endpoint_type", "license_tier", "environment_class")
_AS_SENT = (
    "platform_version",
    "os",
    "arch",
    "runtime_version",
    "edition",
    "platform_deployment_mode",
)


def client_version(ping: Ping) -> str:
    return ping.sdk_version or (ping.platform_version if ping.HasField("platform") else "")


def _proto_field(ping: Ping, field: str) -> str:
    return {
        "telemetry_type": "emitter",
        "sdk": f"{ping.WhichOneof('emitter')}.name",
        "component": "platform.component",
        "occurred_at": "synthetic.occurred_at",
    }.get(field, field)


class HeartbeatRules:
    _RESPONSE: type[_Response] = ingest_pb2.IngestPingsResponse

    def __init__(self, policy: Policy) -> None:
        vocabulary, self._config = policy.vocabulary, policy.config
        self._names = {kind: vocabulary[f"axonflow.{kind}"] for kind in ("sdk", "plugin")}
        self._components = vocabulary["axonflow.component"]
        self._lists = {field: vocabulary[f"axonflow.{field}"] for field in _LISTED}
        self._privacy = policy.privacy
        self._accept_untyped = policy.settings.accept_untyped_pings

    def count(self, request: _Request) -> int:
        return len(request.pings)

    def judge(self, request: _Request, receipt: Receipt) -> Iterator[Verdict]:
        return judge_each(request.pings, self.ping, client_version, receipt, _proto_field)

    def respond(
        self, request: _Request, verdicts: list[Verdict], results: Sequence[pb.Result]
    ) -> _Response:
        latest = dict(self._config().sdk_latest_versions)
        return self._RESPONSE(
            results=[
                ingest_pb2.PingResult(result=result)
                if isinstance(row := verdict.row, Refusal)
                else ingest_pb2.PingResult(
                    result=result,
                    request_id=row["request_id"],
                    latest_version=latest.get(row["sdk"], ""),
                )
                for verdict, result in zip(verdicts, results, strict=True)
            ]
        )

    def ping(self, ping: Ping, receipt: Receipt, changes: Changes) -> Row:
        row = self._shared_columns(ping, receipt, changes)
        row["stream"] = _stream(ping)
        match kind := ping.WhichOneof("emitter"):
            case "sdk" | "plugin":
                row["sdk"] = self._names[kind].require(getattr(ping, kind).name, "sdk")
                row["telemetry_type"] = kind
            case "platform":
                row["component"] = self._components.require(ping.platform.component, "component")
                row["telemetry_type"] = kind
            case "synthetic":
                message = "synthetic pings are taken only from bridges, on the internal route"
                raise Refusal(pb.REASON_WRONG_ROUTE, message, "telemetry_type")
            case _:
                row["telemetry_type"], row["sdk"] = self._infer(ping.untyped.name, changes)
        return row

    def _infer(self, name: str, changes: Changes) -> tuple[str, str | None]:
        if not self._accept_untyped:
            message = "telemetry_type is required: the migration window is closed"
            raise Refusal(pb.REASON_UNTYPED_PING, message, "telemetry_type")
        for kind in ("plugin", "sdk"):
            if listed := self._names[kind].find(name):
                return kind, listed
        if name:
            changes.append(Change("sdk", OFF_ALLOWLIST, name))
        return UNKNOWN, self._privacy.text(name, "sdk", changes)

    def _shared_columns(self, ping: Ping, receipt: Receipt, changes: Changes) -> Row:
        fields.within(ping, _MOST_BYTES)
        text = self._privacy.text
        features = [text(each, "features", changes) for each in ping.features[:_MOST_FEATURES]]
        if len(ping.features) > _MOST_FEATURES:
            changes.append(Change("features", "too_many"))
        request_id = fields.identifier(ping.request_id or new_request_id(), "request_id")
        instance_id = fields.undamaged(ping.instance_id, "instance_id")
        row = {
            # A private id is dropped, not hashed: the contract forbids hashes of such things too.
            "request_id": text(request_id, "request_id", changes) or new_request_id(),
            "instance_id": text(instance_id, "instance_id", changes),
            "sdk": None,
            "component": None,
            "sdk_version": text(client_version(ping), "sdk_version", changes),
            "features": as_json(list(filter(None, features))),
            "received_at": receipt.at,
            "day": receipt.day,
        }
        for field in _AS_SENT:
            row[field] = text(getattr(ping, field), field, changes)
        for field, allowed in self._lists.items():
            row[field] = allowed.bucket(getattr(ping, field), field, changes)
        return row


class SyntheticRules(HeartbeatRules):
    _RESPONSE = ingest_pb2.IngestSyntheticPingsResponse

    def ping(self, ping: Ping, receipt: Receipt, changes: Changes) -> Row:
        if not ping.HasField("synthetic"):
            message = "the internal route takes only synthetic pings"
            raise Refusal(pb.REASON_WRONG_ROUTE, message, "telemetry_type")
        occurred_at = receipt.at
        if ping.synthetic.HasField("occurred_at"):
            occurred_at = fields.client_time(
                ping.synthetic.occurred_at, "occurred_at", present=True
            )
        return self._shared_columns(ping, receipt, changes) | {
            "telemetry_type": "synthetic",
            "stream": "community_saas_operational",
            "occurred_at": occurred_at,
            "day": receipt.day_of(occurred_at),
        }


def _stream(ping: Ping) -> str:
    match ping.stream:
        case axonflow_pb2.STREAM_HEARTBEAT:
            return "heartbeat"
        case axonflow_pb2.STREAM_SANDBOX:
            return "sandbox"
        case axonflow_pb2.STREAM_UNSPECIFIED:  # before v8, SDKs said so in the mode
            return "sandbox" if ping.deployment_mode.strip().lower() == "sandbox" else "heartbeat"
    raise Refusal.off_allowlist("stream", str(ping.stream), "heartbeat or sandbox")


KINDS = (
    RecordKind(
        number=report_pb2.RECORD_KIND_PINGS,
        table=tables.pings,
        rpc="IngestPings",
        route="/v1/ping",
        scope="public",
        rules=HeartbeatRules,
        retention_setting="ping_retention_days",
        ids=(IdPlace("instance_id", "instance_id"),),
        dated_by="received_at",
        constants={},
        reassemble=None,
    ),
    RecordKind(
        number=report_pb2.RECORD_KIND_SYNTHETIC,
        table=tables.synthetic_pings,
        rpc="IngestSyntheticPings",
        route="/v1/ping/internal",
        scope="bridge",
        rules=SyntheticRules,
        retention_setting="ping_retention_days",
        ids=(IdPlace("instance_id", "instance_id"),),
        dated_by="occurred_at",
        constants={},
        reassemble=None,
    ),
)
