"""Lowkey beacons and event batches. A machine_id is stored as sent and never hashed again."""

import re
from collections.abc import Iterator, Sequence
from typing import Final

from tallygate.v1 import ingest_pb2, report_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate.v1.lowkey_pb2 import InstallBeacon, InstallEvent, InstallEventBatch, InstallRun
from tallygate_server.core.kinds.declaration import IdPlace, Policy, RecordKind, Verdict, judge_each
from tallygate_server.core.kinds.lowkey_batch_id import BatchId
from tallygate_server.core.kinds.lowkey_props import read_props
from tallygate_server.core.privacy import Changes, Privacy
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import UNKNOWN
from tallygate_server.refusal import Refusal
from tallygate_server.store import tables
from tallygate_server.store.tables import Row

_MOST_BYTES = 256 * 1024
_MOST_EVENTS = 500
_LONGEST_FAILURE = 64
_SAMPLE_BUCKETS = 10_000

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_NOT_HEX = re.compile(r"[^0-9a-fA-F]")
_AGENT_FIELDS: Final = ("version", "channel", "os", "arch", "os_version")


def client_version(envelope: InstallBeacon | InstallEventBatch) -> str:
    return envelope.run.agent.version


def _proto_field(envelope: InstallBeacon | InstallEventBatch, field: str) -> str:
    if field.partition(".")[0] in InstallRun.DESCRIPTOR.fields_by_name:
        return f"run.{field}"
    return "events.props_json" if field == "events.props" else field


def sample_bucket(machine_id: str) -> int:
    """The id's own hex digits as one number, modulo 10,000."""
    return int(_NOT_HEX.sub("", machine_id.partition(":")[2]) or "0", 16) % _SAMPLE_BUCKETS


class BeaconRules:
    def __init__(self, policy: Policy) -> None:
        self._methods = policy.vocabulary["lowkey.install_method"]
        self._config, self._privacy = policy.config, policy.privacy

    def count(self, request: ingest_pb2.IngestInstallBeaconsRequest) -> int:
        return len(request.beacons)

    def judge(
        self, request: ingest_pb2.IngestInstallBeaconsRequest, receipt: Receipt
    ) -> Iterator[Verdict]:
        return judge_each(request.beacons, self.beacon, client_version, receipt, _proto_field)

    def respond(
        self, request: object, verdicts: list[Verdict], results: Sequence[pb.Result]
    ) -> ingest_pb2.IngestInstallBeaconsResponse:
        return ingest_pb2.IngestInstallBeaconsResponse(results=results)

    def beacon(self, beacon: InstallBeacon, receipt: Receipt, changes: Changes) -> Row:
        fields.within(beacon, _MOST_BYTES)
        row = _run_columns(beacon.run, receipt, self._privacy, changes)
        for field in ("install_method", "outcome", "duration_ms"):
            if not beacon.HasField(field):
                raise Refusal.missing(field)
        if beacon.duration_ms < 0:
            raise Refusal(pb.REASON_INVALID_VALUE, "duration_ms is negative", "duration_ms")
        _apply_policy(self._config(), row["machine_id"])
        method = self._methods.bucket(beacon.install_method, "install_method", changes)
        for field in ("failure_step", "failure_class"):
            sent = getattr(beacon.failed, field)
            row[field] = self._privacy.text(sent, field, changes, _LONGEST_FAILURE)
        return row | {
            "outcome": beacon.WhichOneof("outcome"),
            "install_method": method or UNKNOWN,
            "duration_ms": beacon.duration_ms,
            "day": receipt.day_of(row["sent_at"]),
        }


class _EnvelopeRefusal(Refusal):
    """The one verdict on a whole batch, whose events were never judged."""


class BatchRules:
    def __init__(self, policy: Policy) -> None:
        self._event_names = policy.vocabulary["lowkey.event_name"]
        self._config, self._privacy = policy.config, policy.privacy
        self._keyed_hash = policy.keyed_hash

    def count(self, request: ingest_pb2.IngestInstallEventsRequest) -> int:
        return sum(len(batch.events) or 1 for batch in request.batches)

    def judge(
        self, request: ingest_pb2.IngestInstallEventsRequest, receipt: Receipt
    ) -> Iterator[Verdict]:
        for batch in request.batches:
            changes: Changes = []
            try:
                envelope = self._envelope(batch, receipt, changes)
            except Refusal as refusal:
                whole = _EnvelopeRefusal.from_rejection(refusal.rejection())
                yield Verdict(whole.at(_proto_field(batch, whole.field)), [], client_version(batch))
            else:
                yield from self._events(batch, envelope, receipt, changes)

    def respond(
        self,
        request: ingest_pb2.IngestInstallEventsRequest,
        verdicts: list[Verdict],
        results: Sequence[pb.Result],
    ) -> ingest_pb2.IngestInstallEventsResponse:
        response, start = ingest_pb2.IngestInstallEventsResponse(), 0
        for batch in request.batches:
            if isinstance(verdicts[start].row, _EnvelopeRefusal):
                refused = results[start]
                response.results.add(result=refused, events=[refused] * len(batch.events))
                start += 1
            else:
                own = results[start : (start := start + len(batch.events))]
                response.results.add(result=_best(own), events=own)
        return response

    def _envelope(self, batch: InstallEventBatch, receipt: Receipt, changes: Changes) -> Row:
        fields.within(batch, _MOST_BYTES)
        envelope = _run_columns(batch.run, receipt, self._privacy, changes)
        envelope["session_id"] = _uuid(batch.session_id, "session_id")
        if not batch.events:
            raise Refusal(pb.REASON_MISSING_FIELD, "events holds no event", "events")
        if len(batch.events) > _MOST_EVENTS:
            message = f"a batch holds {_MOST_EVENTS} events at most"
            raise Refusal(pb.REASON_TOO_MANY_EVENTS, message, "events")
        return envelope

    def _events(
        self, batch: InstallEventBatch, envelope: Row, receipt: Receipt, shared: Changes
    ) -> Iterator[Verdict]:
        """One at a time, so that a large batch holds up nobody.

        The batch's id depends on every event, so the rows get it when the last has been read.
        """
        version, batch_id, rows = client_version(batch), BatchId(envelope), []
        former_key: Row = {}
        for position, sent in enumerate(batch.events):
            changes = shared.copy()
            row = _read_event(sent, self._privacy, changes, batch_id)
            if not isinstance(row, Refusal):
                row = self._admitted(envelope | row | {"position": position}, receipt)
            if isinstance(row, Refusal):
                row = row.at(_proto_field(batch, row.field))
            else:
                rows.append(row)
            if position == len(batch.events) - 1:
                now, formerly = batch_id.now_and_formerly(self._keyed_hash)
                for each in rows:
                    each["batch_id"] = now
                if formerly != now:
                    former_key["batch_id"] = formerly
            yield Verdict(row, changes, version, former_key)

    def _admitted(self, row: Row, receipt: Receipt) -> Row | Refusal:
        try:
            row["name"] = self._event_names.require(row["name"], "events.name")
            _apply_policy(self._config(), row["machine_id"], row["name"])
        except Refusal as refusal:
            return refusal
        row["day"] = receipt.day_of(row["t"])
        return row


def _best(events: Sequence[pb.Result]) -> pb.Result:
    for outcome in (pb.OUTCOME_STORED, pb.OUTCOME_DUPLICATE, pb.OUTCOME_DROPPED):
        for result in events:
            if result.outcome == outcome:
                return result
    return Refusal(pb.REASON_NO_VALID_EVENTS, "every event was rejected", "events").result()


def _run_columns(run: InstallRun, receipt: Receipt, privacy: Privacy, changes: Changes) -> Row:
    row = {
        "install_id": _uuid(run.install_id, "install_id"),
        "machine_id": _machine_id(run.machine_id),
        "sent_at": fields.client_time(run.sent_at, "sent_at", present=run.HasField("sent_at")),
        "is_test": run.is_test,
        "country": fields.country(run.country),
        "received_at": receipt.at,
    }
    for part in ("is_test", "agent"):
        if not run.HasField(part):
            raise Refusal.missing(part)
    agent = run.agent
    for field in _AGENT_FIELDS:
        if not agent.HasField(field):
            raise Refusal.missing(f"agent.{field}")
        kept = privacy.text(getattr(agent, field), f"agent.{field}", changes)
        row[f"agent_{field}"] = kept or UNKNOWN
    return row


def _uuid(value: str, field: str) -> str:
    if not _UUID.fullmatch(folded := fields.identifier(value, field).lower()):
        raise Refusal(pb.REASON_INVALID_ID, f"{field} is not shaped like a UUID", field)
    return folded


def _machine_id(value: str) -> str:
    if not fields.identifier(value, "machine_id").startswith(("sha256:", "fallback:")):
        message = "machine_id must start with sha256: or fallback:"
        raise Refusal(pb.REASON_INVALID_ID, message, "machine_id")
    return value


def _read_event(
    event: InstallEvent, privacy: Privacy, changes: Changes, batch_id: BatchId
) -> Row | Refusal:
    try:
        if event.HasField("unreadable"):
            claimed = event.unreadable.reason
            reason = claimed if claimed == pb.REASON_INVALID_TIME else pb.REASON_WRONG_TYPE
            raise Refusal(reason, event.unreadable.message, event.unreadable.field)
        t = fields.client_time(event.t, "events.t", present=event.HasField("t"))
        sent_props, props = read_props(event.props_json, privacy, changes)
    except Refusal as refusal:
        batch_id.add_unreadable()
        return refusal.with_traceback(None)
    row = {"t": t, "name": event.name, "props": props}
    batch_id.add(row, sent_props, len(event.props_json))
    return row


def _apply_policy(policy: OperatorConfig, machine_id: str, event_name: str | None = None) -> None:
    if not policy.enforce:
        return
    if not policy.lowkey.enabled:
        raise Refusal(pb.REASON_DISABLED, "install telemetry is switched off")
    if sample_bucket(machine_id) >= policy.lowkey.sample_rate * _SAMPLE_BUCKETS:
        raise Refusal(pb.REASON_SAMPLED_OUT, "this machine is outside the sample", "machine_id")
    if event_name in policy.lowkey.dropped_events:
        message = "the operator drops this event"
        raise Refusal(pb.REASON_EVENT_DROPPED, message, "events.name", value=event_name or "")


_RUN_IDS = (IdPlace("machine_id", "machine_id"), IdPlace("install_id", "install_id"))

KINDS = (
    RecordKind(
        number=report_pb2.RECORD_KIND_INSTALLS,
        table=tables.install_beacons,
        rpc="IngestInstallBeacons",
        route="/v1/install",
        scope="public",
        rules=BeaconRules,
        retention_setting="beacon_retention_days",
        ids=_RUN_IDS,
        dated_by="sent_at",
        constants={"schema": "lowkey.install.v1"},
        reassemble=None,
    ),
    RecordKind(
        number=report_pb2.RECORD_KIND_INSTALL_EVENTS,
        table=tables.install_events,
        rpc="IngestInstallEvents",
        route="/v1/ingest",
        scope="public",
        rules=BatchRules,
        retention_setting="install_event_retention_days",
        # install.bootstrap_completed names its cloud instance.
        ids=(*_RUN_IDS, IdPlace("instance_id", "props", "instance_id")),
        dated_by="t",
        constants={"schema": "lowkey.telemetry.v1"},
        reassemble=None,
    ),
)
