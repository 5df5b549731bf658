"""A refusal in gRPC's terms, which OTLP also uses over HTTP."""

import grpc
from google.rpc import error_details_pb2, status_pb2

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

# Any other reason is the sender's own fault, and INVALID_ARGUMENT.
_CODES = {
    pb.REASON_UNAUTHENTICATED: grpc.StatusCode.UNAUTHENTICATED,
    pb.REASON_UNKNOWN_APP: grpc.StatusCode.UNAUTHENTICATED,
    pb.REASON_FORBIDDEN: grpc.StatusCode.PERMISSION_DENIED,
    pb.REASON_NOT_FOUND: grpc.StatusCode.NOT_FOUND,
    pb.REASON_RATE_LIMITED: grpc.StatusCode.RESOURCE_EXHAUSTED,
    pb.REASON_OVERLOADED: grpc.StatusCode.RESOURCE_EXHAUSTED,
    pb.REASON_DISK_FULL: grpc.StatusCode.RESOURCE_EXHAUSTED,
    pb.REASON_UNAVAILABLE: grpc.StatusCode.UNAVAILABLE,
    pb.REASON_INTERNAL: grpc.StatusCode.INTERNAL,
}
_RETRYABLE = (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.UNAVAILABLE)
_MOST_MESSAGE_BYTES = 1000  # it travels in headers, three times over
# The SDKs that apps ship spend all their tries within ten seconds, and give up on a longer wait.
LONGEST_SDK_WAIT_SEC = 2


def explained(
    refusal: Refusal, *, to_sdk: bool = False
) -> tuple[grpc.StatusCode, status_pb2.Status, error_details_pb2.RetryInfo | None]:
    """An SDK is told of all passing trouble in the one way that each of them retries."""
    code, wait_sec = _CODES.get(refusal.reason, grpc.StatusCode.INVALID_ARGUMENT), None
    if code in _RETRYABLE:
        wait_sec = refusal.retry_after_sec
        if to_sdk:
            code, wait_sec = grpc.StatusCode.UNAVAILABLE, min(wait_sec, LONGEST_SDK_WAIT_SEC)
    message, retry = refusal.message.encode()[:_MOST_MESSAGE_BYTES].decode(errors="ignore"), None
    status = status_pb2.Status(code=code.value[0], message=message)
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(
            reason=pb.Reason.Name(refusal.reason),
            domain="tallygate",
            metadata={"field": refusal.field},
        )
    )
    if wait_sec is not None:
        retry = error_details_pb2.RetryInfo(retry_delay={"seconds": wait_sec})
        status.details.add().Pack(retry)
    elif code is grpc.StatusCode.INVALID_ARGUMENT:
        violation = {"field": refusal.field, "description": message}
        status.details.add().Pack(error_details_pb2.BadRequest(field_violations=[violation]))
    return code, status, retry
