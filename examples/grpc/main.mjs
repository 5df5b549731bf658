// Sends one event of an app. docs/grpc.md says how to make the stubs.
//
//   node main.mjs 127.0.0.1:50051 THE_KEY

import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";

import { IngestService } from "./stubs/tallygate/v1/ingest_pb.js";
import { OutcomeSchema } from "./stubs/tallygate/v1/outcome_pb.js";

const [address, appKey] = process.argv.slice(2);
const ingest = createClient(IngestService, createGrpcTransport({ baseUrl: `http://${address}` }));

const events = [{ name: "build", propsJson: JSON.stringify({ language: "node" }) }];
const reply = await ingest.ingestEvents({ batches: [{ appKey, events }] }, { timeoutMs: 30_000 });
console.log(OutcomeSchema.value[reply.results[0].events[0].outcome].name); // OUTCOME_STORED
