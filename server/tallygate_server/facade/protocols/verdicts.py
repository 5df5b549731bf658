"""The answer to a batch whose events each get their own verdict."""

from collections.abc import Iterable

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import reason_name
from tallygate_server.transport.http import json_response


def response(results: Iterable[tuple[int, pb.Result]]) -> web.Response:
    """Each result comes with the index of its entry in the request, in any order."""
    stored, duplicate, dropped, rejections = 0, 0, 0, {}
    for index, result in results:
        if (outcome := result.outcome) == pb.OUTCOME_STORED:
            stored += 1
        elif outcome == pb.OUTCOME_DUPLICATE:
            duplicate += 1
        elif outcome == pb.OUTCOME_DROPPED:
            dropped += 1
        else:
            rejections[index] = result.rejection
    rejected = [
        {"index": index, "reason": reason_name(why.reason), "field": why.field}
        for index, why in sorted(rejections.items())
    ]
    answer = {"stored": stored, "duplicate": duplicate, "rejected": rejected}
    return json_response(answer | {"dropped": dropped} if dropped else answer)
