"""Sends one event of an app. docs/grpc.md says how to make the stubs.

python main.py 127.0.0.1:50051 THE_KEY
"""

import sys

import grpc

from tallygate.v1 import events_pb2, ingest_pb2, ingest_pb2_grpc, outcome_pb2

address, key = sys.argv[1:]
event = events_pb2.Event(name="build", props_json='{"language": "python"}')
batch = events_pb2.EventBatch(app_key=key, events=[event])
with grpc.insecure_channel(address) as channel:
    reply = ingest_pb2_grpc.IngestServiceStub(channel).IngestEvents(
        ingest_pb2.IngestEventsRequest(batches=[batch]), timeout=30
    )
print(outcome_pb2.Outcome.Name(reply.results[0].events[0].outcome))  # OUTCOME_STORED
