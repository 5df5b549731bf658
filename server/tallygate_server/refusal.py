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


class Refusal(Exception):
    """An item or a request that will not be stored, and why.

    `message` goes to the sender only, never to a log. `value` is what was off an allowlist.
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
        self.field = field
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
        return cls(rejection.reason, rejection.message, rejection.field)

    @property
    def name(self) -> str:
        return reason_name(self.reason)

    @property
    def by_policy(self) -> bool:
        return self.reason in _BY_POLICY

    def rejection(self) -> pb.Rejection:
        return pb.Rejection(reason=self.reason, field=self.field, message=self.message)

    def result(self) -> pb.Result:
        outcome = pb.OUTCOME_DROPPED if self.by_policy else pb.OUTCOME_REJECTED
        return pb.Result(outcome=outcome, rejection=self.rejection())
