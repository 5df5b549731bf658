"""Every refusal has one reason from the closed list in outcome.proto."""

from tallygate.v1 import outcome_pb2 as pb

_BY_POLICY = {
    pb.REASON_DISABLED,
    pb.REASON_SAMPLED_OUT,
    pb.REASON_EVENT_DROPPED,
    pb.REASON_NOT_USAGE,
    pb.REASON_ERASED,
}


def reason_name(reason: pb.Reason.ValueType) -> str:
    return pb.Reason.Name(reason).removeprefix("REASON_").lower()


def _renamed(message: str, old: str, new: str) -> str:
    """A message that names its field does so in its first word."""
    return new + message.removeprefix(old) if old and message.startswith(f"{old} ") else message


class Refusal(Exception):
    """An item or a request that will not be stored, and why.

    `message` goes to the sender only, never to a log. `value` is what was off an allowlist.
    `field` and `message` use JSON's name for a field. A `Rejection` goes to gRPC callers, so its
    message uses `proto_field` instead.
    """

    def __init__(
        self,
        reason: pb.Reason.ValueType,
        message: str,
        field: str = "",
        *,
        value: str = "",
        retry_after_sec: int = 1,
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
        self.field = self.proto_field = field
        self.value = value
        self.retry_after_sec = retry_after_sec

    @classmethod
    def missing(cls, field: str) -> "Refusal":
        return cls(pb.REASON_MISSING_FIELD, f"{field} is required", field)

    @classmethod
    def off_allowlist(cls, field: str, value: str, allowed: str) -> "Refusal":
        if not value.strip():
            return cls.missing(field)
        return cls(pb.REASON_OFF_ALLOWLIST, f"{field} must be {allowed}", field, value=value)

    @classmethod
    def from_rejection(cls, rejection: pb.Rejection) -> "Refusal":
        message = _renamed(rejection.message, rejection.proto_field, rejection.field)
        return cls(rejection.reason, message, rejection.field)

    def at(self, proto_field: str) -> "Refusal":
        """For a verdict to hold, without the frames that would keep the whole call alive."""
        self.proto_field = proto_field
        return self.with_traceback(None)

    @property
    def name(self) -> str:
        return reason_name(self.reason)

    @property
    def by_policy(self) -> bool:
        return self.reason in _BY_POLICY

    def rejection(self) -> pb.Rejection:
        return pb.Rejection(
            reason=self.reason,
            field=self.field,
            proto_field=self.proto_field,
            message=_renamed(self.message, self.field, self.proto_field),
        )

    def result(self) -> pb.Result:
        outcome = pb.OUTCOME_DROPPED if self.by_policy else pb.OUTCOME_REJECTED
        return pb.Result(outcome=outcome, rejection=self.rejection())
