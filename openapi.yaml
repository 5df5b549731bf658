openapi: 3.1.0
info:
  title: Tallygate
  version: "1"
  description: |
    Every route of Tallygate's two HTTP listeners. The telemetry listener (`--http`) takes records
    from clients. The admin listener (`--admin`) serves reports, metrics and the dashboard.

    A request schema says what to send. The server takes more than that, because a refusal would
    lose a record: it ignores unknown keys, reads `null` as absent and takes any `Content-Type`.
    Bodies may be compressed with gzip or deflate. The routes of apps also answer a browser's
    `OPTIONS` preflight, from any origin. `docs/http.md` has the full rules.
servers:
  - {url: "http://127.0.0.1:8080", description: The telemetry listener}
security: []
tags:
  - {name: contracts, description: "The routes of AxonFlow, Lowkey and analytics.v2 clients."}
  - {name: apps, description: "Any other product's events: native, by a PostHog SDK or by OTLP."}
  - {name: admin, description: The admin listener's routes for programs.}
  - {name: dashboard, description: The admin listener's routes for browsers.}

paths:
  /v1/ping:
    post:
      operationId: sendPing
      tags: [contracts]
      summary: Store an AxonFlow ping
      requestBody:
        required: true
        description: 64 KiB at most.
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Ping"}
            example: {telemetry_type: sdk, sdk: go, sdk_version: 8.0.0, os: linux, arch: arm64}
      responses: &pingResponses
        "200":
          description: The ping is stored.
          content:
            application/json:
              schema:
                type: object
                required: [correlation_id]
                additionalProperties: false
                properties:
                  correlation_id: {type: string, description: The ping's key.}
                  latest_version: {type: string, description: If the operator has set one for this SDK.}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /v1/ping/internal:
    post:
      operationId: sendSyntheticPing
      tags: [contracts]
      summary: Store a synthetic ping from a signed bridge
      security: [{bridgeSignature: []}]
      requestBody:
        required: true
        description: 64 KiB at most.
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/PingFields"}]
              required: [telemetry_type]
              properties:
                telemetry_type: {const: synthetic}
                occurred_at: {$ref: "#/components/schemas/Time"}
            example: {telemetry_type: synthetic, occurred_at: "2026-05-04T00:00:00Z", instance_id: weekly-totals}
      responses: *pingResponses

  /v1/install:
    post:
      operationId: sendInstallBeacon
      tags: [contracts]
      summary: Store a Lowkey beacon, which says that an install started, completed or failed
      requestBody:
        required: true
        description: 256 KiB at most.
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/InstallRun"}]
              required: [schema, outcome, install_method, duration_ms]
              properties:
                schema: {const: lowkey.install.v1}
                outcome: {enum: [started, completed, failed]}
                install_method: {type: string, description: One that is not listed is stored as `unknown`.}
                duration_ms: {type: integer, format: int64, minimum: 0, maximum: 9223372036854775807}
                failure_step: {type: string}
                failure_class: {type: string}
            example:
              schema: lowkey.install.v1
              sent_at: "2026-05-04T10:00:00Z"
              install_id: 0b9f6c1e-5d1a-4c57-9a3e-7f2b8d4e6a10
              machine_id: "sha256:5c1f0a7be3d2"
              is_test: false
              agent: {version: 0.5.1, channel: stable, os: linux, arch: arm64, os_version: "6.8"}
              outcome: completed
              install_method: curl
              duration_ms: 41000
      responses: &lowkeyResponses
        "204": {description: "It is stored, was stored before, or is dropped by the remote config."}
        4XX: {$ref: "#/components/responses/RefusedWithoutBody"}
        "503": {$ref: "#/components/responses/RefusedWithoutBody"}

  /v1/ingest:
    post:
      operationId: sendInstallEvents
      tags: [contracts]
      summary: Store a batch of Lowkey events
      description: An event whose name is not listed is rejected alone. If all are, the answer is 400.
      requestBody:
        required: true
        description: 256 KiB at most.
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/InstallRun"}]
              required: [schema, session_id, events]
              properties:
                schema: {const: lowkey.telemetry.v1}
                session_id: {type: string, format: uuid}
                events:
                  type: array
                  minItems: 1
                  maxItems: 500
                  items: {$ref: "#/components/schemas/InstallEvent"}
            example:
              schema: lowkey.telemetry.v1
              sent_at: "2026-05-04T10:00:00Z"
              install_id: 0b9f6c1e-5d1a-4c57-9a3e-7f2b8d4e6a10
              machine_id: "sha256:5c1f0a7be3d2"
              is_test: false
              agent: {version: 0.5.1, channel: stable, os: linux, arch: arm64, os_version: "6.8"}
              session_id: 6e2d7a40-91c3-4b8f-b5d6-2a7c9e1f3b58
              events: [{t: "2026-05-04T09:59:30Z", name: install.pack_selected, props: {pack: basic}}]
      responses: *lowkeyResponses

  /v1/config:
    get:
      operationId: getRemoteConfig
      tags: [contracts]
      summary: Get the remote config of Lowkey clients
      responses:
        "200":
          description: The config, as `tallygate config set` left it.
          content:
            application/json:
              schema:
                type: object
                required: [enabled, sample_rate, flush_interval_sec, dropped_events, latest_version, ttl_sec]
                additionalProperties: false
                properties:
                  enabled: {type: boolean}
                  sample_rate: {type: number, minimum: 0, maximum: 1}
                  flush_interval_sec: {type: integer}
                  dropped_events: {type: array, items: {type: string}}
                  latest_version: {type: string}
                  ttl_sec: {type: integer}
              example: {enabled: true, sample_rate: 1.0, flush_interval_sec: 600, dropped_events: [], latest_version: "", ttl_sec: 300}
        4XX: {$ref: "#/components/responses/RefusedWithoutBody"}
        "503": {$ref: "#/components/responses/RefusedWithoutBody"}

  /v1/health:
    get:
      operationId: getHealth
      tags: [contracts]
      summary: Ask whether a record sent now would be kept
      responses:
        "200":
          description: It would. While records wait in the spool for the database, `degraded`.
          content:
            application/json:
              schema:
                type: object
                required: [status]
                additionalProperties: false
                properties:
                  status: {enum: [ok, degraded]}
              example: {status: ok}
        4XX: {$ref: "#/components/responses/RefusedWithoutBody"}
        "503": {$ref: "#/components/responses/RefusedWithoutBody"}

  /collect:
    post:
      operationId: sendAnalyticsEvents
      tags: [contracts]
      summary: Store analytics.v2 events
      requestBody:
        required: true
        description: 4 MiB at most.
        content:
          application/json:
            schema: {type: array, maxItems: 5000, items: {$ref: "#/components/schemas/AnalyticsEvent"}}
            example:
              - schemaVersion: analytics.v2
                eventId: e1
                eventName: feature_used
                occurredAt: "2026-05-04T10:00:00Z"
                installationId: 7f3a
                instanceId: 91c3
                appVersion: 1.4.0
                properties: {module: session, loopStage: loop_start}
      responses: &verdictResponses
        "200": {$ref: "#/components/responses/Verdicts"}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /v1/events:
    post:
      operationId: sendEvents
      tags: [apps]
      summary: Store an app's events
      security: [{appKey: []}]
      requestBody:
        required: true
        description: 10 MiB at most. An event's own source fields override those of the request.
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/EventSource"}]
              required: [events]
              properties:
                events: {type: array, maxItems: 5000, items: {$ref: "#/components/schemas/Event"}}
            example:
              installation_id: 7f3a
              app_version: 2.4.1
              os: linux
              events:
                - {id: e1, name: build, time: "2026-05-04T10:00:00Z", props: {seconds: 1.5}}
                - {name: build, error: TimeoutError}
      responses: *verdictResponses

  /batch:
    post:
      operationId: posthogBatch
      tags: [apps]
      summary: Store the events of PostHog's server SDKs
      requestBody: {$ref: "#/components/requestBodies/PostHogCapture"}
      responses: &captureResponses
        "200":
          description: The request is taken. `tallygate rejections` shows events that were not stored.
          content:
            application/json:
              schema: {const: {status: 1}}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}
  /e:
    post:
      operationId: posthogBrowserEvents
      tags: [apps]
      summary: Store the events of posthog-js
      requestBody: {$ref: "#/components/requestBodies/PostHogCapture"}
      responses: *captureResponses
  /capture:
    post:
      operationId: posthogCapture
      tags: [apps]
      summary: Store PostHog events from a sender of your own
      requestBody: {$ref: "#/components/requestBodies/PostHogCapture"}
      responses: *captureResponses
  /i/v0/e:
    post:
      operationId: posthogEvent
      tags: [apps]
      summary: The same as /capture
      requestBody: {$ref: "#/components/requestBodies/PostHogCapture"}
      responses: *captureResponses

  /i/v1/analytics/events:
    post:
      operationId: posthogAnalyticsEvents
      tags: [apps]
      summary: Store the events of PostHog's newer SDKs, with a verdict for each
      security: [{appKeyAsBearer: []}]
      requestBody: {$ref: "#/components/requestBodies/PostHogBatch"}
      responses: &posthogVerdictResponses
        "200":
          description: A verdict for each event that has a `uuid`. Only a rejected one is `drop`.
          content:
            application/json:
              schema:
                type: object
                required: [results]
                properties:
                  results:
                    type: object
                    additionalProperties:
                      type: object
                      required: [result]
                      properties:
                        result: {enum: [ok, drop]}
                        details: {$ref: "#/components/schemas/Reason"}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}
  /i/v1/ai/events:
    post:
      operationId: posthogAiEvents
      tags: [apps]
      summary: The same as /i/v1/analytics/events
      security: [{appKeyAsBearer: []}]
      requestBody: {$ref: "#/components/requestBodies/PostHogBatch"}
      responses: *posthogVerdictResponses

  /flags:
    get:
      operationId: posthogGetFlags
      tags: [apps]
      summary: Get PostHog's feature flags, of which there are none
      responses: &flagResponses
        "200": {$ref: "#/components/responses/NoFlags"}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}
    post: {operationId: posthogPostFlags, tags: [apps], summary: The same as GET, responses: *flagResponses}
  /decide:
    get: {operationId: posthogGetDecide, tags: [apps], summary: The same as /flags, responses: *flagResponses}
    post: {operationId: posthogPostDecide, tags: [apps], summary: The same as /flags, responses: *flagResponses}
  /array/{key}/config:
    parameters: [{$ref: "#/components/parameters/KeyInPath"}]
    get: {operationId: posthogGetConfig, tags: [apps], summary: The same as /flags, responses: *flagResponses}
    post: {operationId: posthogPostConfig, tags: [apps], summary: The same as /flags, responses: *flagResponses}
  /array/{key}/config.js:
    parameters: [{$ref: "#/components/parameters/KeyInPath"}]
    get:
      operationId: posthogGetConfigScript
      tags: [apps]
      summary: Get an empty script, after which posthog-js asks for its config as JSON
      responses:
        "200": {description: An empty script., content: {text/javascript: {example: ""}}}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /v1/logs:
    post:
      operationId: otlpLogs
      tags: [apps]
      summary: Store OpenTelemetry events
      description: A log record without an event name is dropped. A record's body is never stored.
      security: [{appKey: []}]
      requestBody:
        required: true
        description: OTLP's `ExportLogsServiceRequest`, of 10 MiB and 5,000 records at most.
        content:
          application/json:
            schema: {$ref: "#/components/schemas/OtlpLogs"}
            example:
              resourceLogs:
                - resource:
                    attributes: [{key: app.installation.id, value: {stringValue: 7f3a}}]
                  scopeLogs:
                    - logRecords:
                        - eventName: build
                          timeUnixNano: "1777888800000000000"
                          attributes: [{key: seconds, value: {doubleValue: 1.5}}]
          application/x-protobuf: {}
      responses: &otlpResponses
        "200":
          description: OTLP's response, in the request's encoding. It counts rejected records.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                properties:
                  partialSuccess:
                    type: object
                    properties:
                      rejectedLogRecords: {type: string, pattern: "^[0-9]+$"}
                      errorMessage: {type: string}
            application/x-protobuf: {}
        4XX: {$ref: "#/components/responses/OtlpRefused"}
        "503": {$ref: "#/components/responses/OtlpRefused"}
  /v1/traces:
    post:
      operationId: otlpTraces
      tags: [apps]
      summary: Answer success to OpenTelemetry traces, and store nothing
      requestBody:
        content:
          application/json: {schema: {type: object}, example: {resourceSpans: []}}
          application/x-protobuf: {}
      responses: *otlpResponses
  /v1/metrics:
    post:
      operationId: otlpMetrics
      tags: [apps]
      summary: Answer success to OpenTelemetry metrics, and store nothing
      requestBody:
        content:
          application/json: {schema: {type: object}, example: {resourceMetrics: []}}
          application/x-protobuf: {}
      responses: *otlpResponses

  /api/reports:
    servers: &admin
      - {url: "http://127.0.0.1:8081", description: The admin listener}
    get:
      operationId: listReports
      tags: [admin]
      summary: List the reports, with what each takes and gives
      security: &reader [{token: []}, {session: []}]
      responses:
        "200":
          description: Every report.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/ReportDescription"}}
              example:
                - {name: synthetic, summary: Pings from signed bridges., filters: [], dimensions: [day], default_by: [day], figures: [pings]}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /api/reports/{name}:
    servers: *admin
    get:
      operationId: runReport
      tags: [admin]
      summary: Run a report
      description: >-
        Any other query parameter is a filter, such as `os=linux` or `app=my-cli`. `/api/reports`
        lists each report's filters and dimensions.
      security: *reader
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}, example: adoption}
        - {name: since, in: query, description: "The first day, or a length such as `7d` or `4w`.", schema: {type: string, default: 30d}, example: "2026-05-01"}
        - {name: until, in: query, description: The last day. By default today., schema: {type: string, format: date}, example: "2026-05-31"}
        - {name: by, in: query, description: "Dimensions to group by, or `total`.", explode: false, schema: {type: array, items: {type: string}}, example: [sdk]}
        - {name: where, in: query, description: "`KEY=VALUE`, `KEY!=VALUE` or `KEY~TEXT`.", schema: {type: array, items: {type: string}}}
        - {name: stat, in: query, description: "Properties (`props.KEY`) to give the sum, median and 95th percentile of.", explode: false, schema: {type: array, items: {type: string}}}
        - {name: limit, in: query, description: Keeps this many groups and counts the rest in one row., schema: {type: integer, minimum: 1, maximum: 999999999}}
        - {name: format, in: query, schema: {enum: [json, csv], default: json}}
      responses:
        "200":
          description: The rows, each with its dimensions and then its figures.
          headers:
            X-Report-Note:
              description: What a reader must know about these figures. There may be several.
              schema: {type: string}
          content:
            application/json:
              schema:
                type: array
                items: {type: object, additionalProperties: {type: [string, number, boolean, "null"]}}
              example: [{sdk: go, pings: 12}]
            text/csv: {example: "sdk,pings\r\ngo,12\r\n"}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /metrics:
    servers: *admin
    get:
      operationId: getMetrics
      tags: [admin]
      summary: Get the Prometheus metrics of every process
      security: *reader
      responses:
        "200":
          description: The Prometheus text format.
          content:
            text/plain: {example: 'tallygate_core_queued_rows{process="core-0"} 0.0'}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Refused"}

  /:
    servers: *admin
    get:
      operationId: getOverview
      tags: [dashboard]
      summary: Get the dashboard's first page
      security: *reader
      parameters: &pageParameters
        - {name: app, in: query, description: Shows this app in place of the contracts., schema: {type: string}}
        - {name: range, in: query, description: Or give `since` and `until`., schema: {enum: [today, 7d, 30d, 90d, 365d]}, example: 7d}
        - {name: since, in: query, schema: {type: string, format: date}}
        - {name: until, in: query, schema: {type: string, format: date}}
      responses: &pageResponses
        "200": {$ref: "#/components/responses/Page"}
        "303": {$ref: "#/components/responses/Redirect"}
        4XX: {$ref: "#/components/responses/Page"}
        "503": {$ref: "#/components/responses/Page"}
  /{page}:
    servers: *admin
    parameters:
      - name: page
        in: path
        required: true
        schema:
          enum: [adoption, installs, usage, events, event, errors, releases, cohorts, funnel, explore, live, timeline, health, connect]
        example: errors
    get:
      operationId: getPage
      tags: [dashboard]
      summary: Get another page of the dashboard
      description: Any other query parameter is a filter, or an option of that page.
      security: *reader
      parameters: *pageParameters
      responses: *pageResponses

  /login:
    servers: *admin
    get:
      operationId: followSignInLink
      tags: [dashboard]
      summary: Get the sign-in form, or sign in by the link that `tallygate dashboard` prints
      parameters: [{name: code, in: query, schema: {type: string}}]
      responses: *pageResponses
    post:
      operationId: signIn
      tags: [dashboard]
      summary: Sign in with a token, and get the session's cookie
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [token]
              properties:
                token: {type: string}
                next: {type: string, description: The page to go on to.}
            example: {token: YOUR-TOKEN, next: /errors}
      responses: *pageResponses
  /logout:
    servers: *admin
    post:
      operationId: signOut
      tags: [dashboard]
      summary: End the session whose cookie the request carries
      responses: *pageResponses

  /static/{name}:
    servers: *admin
    get:
      operationId: getAsset
      tags: [dashboard]
      summary: Get a file that the pages use
      parameters: [{name: name, in: path, required: true, schema: {type: string}, example: page.css}]
      responses:
        "200": {description: The file., content: {"*/*": {}}}
        4XX: {$ref: "#/components/responses/Page"}

components:
  securitySchemes:
    appKey:
      type: apiKey
      in: header
      name: X-App-Key
      description: What `tallygate app create` prints. It is public, and allows nothing but sending.
    appKeyAsBearer: {type: http, scheme: bearer, description: The app's key.}
    bridgeSignature:
      type: apiKey
      in: header
      name: Authorization
      description: AWS Signature Version 4 for the service `execute-api`, by one of `bridge_keys`.
      x-amazon-apigateway-authtype: awsSigv4
    token: {type: http, scheme: bearer, description: A token with the scope `read`.}
    session: {type: apiKey, in: cookie, name: tallygate_session}

  parameters:
    KeyInPath:
      name: key
      in: path
      required: true
      description: The app's key. It is not checked.
      schema: {type: string, pattern: "^[A-Za-z0-9_-]+$"}
      example: YOUR-APP-KEY

  requestBodies:
    PostHogCapture:
      required: true
      description: >-
        A batch or one event, with the app's key as `api_key`. 10 MiB at most. The forms of
        posthog-js work too: a bare array with the key in `properties.token`, and base64.
      content:
        application/json:
          schema:
            type: object
            required: [api_key]
            properties:
              api_key: {type: string}
            anyOf:
              - $ref: "#/components/schemas/PostHogBatch"
              - $ref: "#/components/schemas/PostHogEvent"
          example:
            api_key: YOUR-APP-KEY
            batch: [{event: build, distinct_id: 7f3a, properties: {app_version: 2.4.1, seconds: 1.5}}]
    PostHogBatch:
      required: true
      description: 10 MiB at most.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/PostHogBatch"}
          example:
            batch: [{uuid: 0b9f6c1e-5d1a-4c57-9a3e-7f2b8d4e6a10, event: build, distinct_id: 7f3a}]

  headers:
    RejectReason: {required: true, schema: {$ref: "#/components/schemas/Reason"}}
    RetryAfter: {description: "Seconds to wait, with 429 and 503.", schema: {type: integer}}

  responses:
    Refused:
      description: The request is refused. Only 408, 429 and 503 are worth another try.
      headers: &refusalHeaders
        X-Reject-Reason: {$ref: "#/components/headers/RejectReason"}
        Retry-After: {$ref: "#/components/headers/RetryAfter"}
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error:
                type: object
                required: [reason, field, message]
                additionalProperties: false
                properties:
                  reason: {$ref: "#/components/schemas/Reason"}
                  field: {type: string, description: Empty if no one field is at fault.}
                  message: {type: string}
          example: {error: {reason: wrong_type, field: os, message: os must be a string}}
    RefusedWithoutBody:
      description: The request is refused, and a header says why.
      headers: *refusalHeaders
    OtlpRefused:
      description: A `google.rpc.Status`, in the request's encoding.
      headers: *refusalHeaders
      content:
        application/json:
          schema:
            type: object
            required: [code, message]
            properties:
              code: {type: integer}
              message: {type: string}
              details: {type: array, items: {type: object}}
        application/x-protobuf: {}
    Verdicts:
      description: What came of the events. One that is rejected costs no other.
      content:
        application/json:
          schema:
            type: object
            required: [stored, duplicate, rejected]
            additionalProperties: false
            properties:
              stored: {type: integer}
              duplicate: {type: integer}
              dropped: {type: integer, description: "Events left out on purpose, such as erased ones. Absent if none."}
              rejected:
                type: array
                items:
                  type: object
                  required: [index, reason, field]
                  properties:
                    index: {type: integer}
                    reason: {$ref: "#/components/schemas/Reason"}
                    field: {type: string}
          example: {stored: 18, duplicate: 1, rejected: [{index: 4, reason: invalid_time, field: time}]}
    NoFlags:
      description: One fixed answer, which also turns autocapture off. A request's body is ignored.
      content:
        application/json:
          schema: {const: &noFlags {flags: {}, featureFlags: {}, supportedCompression: [gzip-js], hasFeatureFlags: false, autocapture_opt_out: true}}
          example: *noFlags
    Page:
      description: A page. After a refusal, it is the sign-in form or says what is wrong.
      content:
        text/html: {example: "<!doctype html>…"}
    Redirect:
      description: Go on to another page.
      headers:
        Location: {required: true, schema: {type: string}, example: errors}

  schemas:
    Reason:
      type: string
      pattern: "^[a-z_]+$"
      description: One of the reasons that `docs/http.md` lists. A later version may add more.
    Time:
      type: string
      format: date-time
    Id:
      type: string
      minLength: 1
      maxLength: 128
    Properties:
      type: object
      description: 16 KiB at most. Private values are dropped; see `docs/privacy.md`.

    PingFields:
      type: object
      properties:
        sdk_version: {type: string}
        platform_version: {type: string}
        instance_id: {type: string}
        os: {type: string}
        arch: {type: string}
        runtime_version: {type: string}
        deployment_mode: {type: string, examples: [self_hosted, community_saas]}
        endpoint_type: {type: string, examples: [localhost, private_network, remote]}
        license_tier: {type: string}
        environment_class: {type: string}
        edition: {type: string}
        platform_deployment_mode: {type: string}
        features: {type: array, items: {type: string}, description: The first 32 are kept.}
    Ping:
      description: The operator's `vocabulary` can add to the lists of `sdk` and `component`.
      allOf: [{$ref: "#/components/schemas/PingFields"}]
      required: [telemetry_type]
      properties:
        stream: {enum: [heartbeat, sandbox]}
      oneOf:
        - required: [sdk]
          properties:
            telemetry_type: {const: sdk}
            sdk: {enum: [go, python, typescript, java, rust]}
        - required: [sdk]
          properties:
            telemetry_type: {const: plugin}
            sdk: {enum: [openclaw-plugin, claude-code-plugin, cursor-plugin, codex-plugin]}
        - required: [component]
          properties:
            telemetry_type: {const: platform}
            component: {enum: [agent, orchestrator, gateway-adapters]}

    InstallRun:
      type: object
      required: [sent_at, install_id, machine_id, is_test, agent]
      properties:
        sent_at: {$ref: "#/components/schemas/Time"}
        install_id: {type: string, format: uuid}
        machine_id: {type: string, pattern: "^(sha256|fallback):[0-9A-Za-z-]+$", maxLength: 128}
        is_test: {type: boolean}
        agent:
          type: object
          required: [version, channel, os, arch, os_version]
          properties:
            version: {type: string}
            channel: {type: string}
            os: {type: string}
            arch: {type: string}
            os_version: {type: string}
    InstallEvent:
      type: object
      required: [t, name]
      properties:
        t: {$ref: "#/components/schemas/Time"}
        name:
          description: The operator's `vocabulary` can add to this list.
          enum: [
            install.started, install.account_renamed, install.pack_selected,
            install.method_selected, install.deploy_started, install.deploy_completed,
            install.bootstrap_completed, install.completed, install.failed, first_run,
            session.started, session.ended, heartbeat.daily, command.used, feature.used,
            model.invoked, error.reported, crash.reported, update.available, update.applied,
            update.skipped, auth.started, auth.completed, auth.failed, onboarding.completed]
        props: {type: object, description: The first 20 that are not private are kept.}

    AnalyticsEvent:
      type: object
      required: [schemaVersion, eventId, eventName, occurredAt, installationId, instanceId, properties]
      properties:
        schemaVersion: {const: analytics.v2}
        eventId: {$ref: "#/components/schemas/Id"}
        eventName: {enum: [feature_used, error_occurred]}
        occurredAt: {$ref: "#/components/schemas/Time"}
        installationId: {$ref: "#/components/schemas/Id"}
        instanceId: {$ref: "#/components/schemas/Id"}
        sessionId: {type: string, description: Left out unless it is 24 hex digits.}
        deploymentMode: {type: string}
        commitHash: {type: string}
        appVersion: {type: string}
        platform: {type: string}
        properties:
          allOf: [{$ref: "#/components/schemas/Properties"}]
          required: [module, loopStage]
          properties:
            module: {type: string, minLength: 1}
            loopStage: {type: string, minLength: 1}
            outcome: {type: string}
            errorCategory: {type: string}
            code: {type: string}

    EventSource:
      type: object
      properties:
        installation_id: {$ref: "#/components/schemas/Id"}
        app_version: {type: string}
        os: {type: string}
        arch: {type: string}
        library: {type: string}
    Event:
      allOf: [{$ref: "#/components/schemas/EventSource"}]
      required: [name]
      properties:
        id: {$ref: "#/components/schemas/Id", description: An event sent again with its id is a duplicate.}
        name: {type: string, minLength: 1, maxLength: 200}
        time: {$ref: "#/components/schemas/Time"}
        session_id: {type: string}
        error: {type: string, description: "The type of an error, never its message."}
        props: {$ref: "#/components/schemas/Properties"}

    PostHogBatch:
      type: object
      required: [batch]
      properties:
        batch: {type: array, maxItems: 5000, items: {$ref: "#/components/schemas/PostHogEvent"}}
    PostHogEvent:
      type: object
      required: [event]
      properties:
        event: {type: string, description: "One that starts with `$` is dropped, except `$exception`."}
        uuid: {type: string}
        distinct_id: {type: string}
        timestamp: {$ref: "#/components/schemas/Time"}
        properties: {$ref: "#/components/schemas/Properties"}

    OtlpLogs:
      type: object
      properties:
        resourceLogs:
          type: array
          items:
            type: object
            properties:
              resource:
                type: object
                properties:
                  attributes: {$ref: "#/components/schemas/OtlpAttributes"}
              scopeLogs:
                type: array
                items:
                  type: object
                  properties:
                    logRecords: {type: array, items: {$ref: "#/components/schemas/OtlpRecord"}}
    OtlpRecord:
      type: object
      properties:
        eventName: {type: string, description: The attribute `event.name` overrides it.}
        timeUnixNano: {type: [string, integer]}
        observedTimeUnixNano: {type: [string, integer]}
        attributes: {$ref: "#/components/schemas/OtlpAttributes"}
    OtlpAttributes:
      type: array
      items:
        type: object
        properties:
          key: {type: string}
          value: {type: object, description: "OTLP's `AnyValue`, such as `{\"stringValue\": \"a\"}`."}

    ReportDescription:
      type: object
      required: [name, summary, filters, dimensions, default_by, figures]
      properties:
        name: {type: string}
        summary: {type: string}
        filters: &names {type: array, items: {type: string}}
        dimensions: *names
        default_by: *names
        figures: *names
        views: *names
        needs: {type: array, items: {type: string}, description: The filters that must be given.}
        takes_properties: {type: boolean, description: Whether `props.KEY` is a dimension and a filter.}
        takes_stats: {type: boolean}
        variants:
          type: array
          description: What answers under this name instead, when the filters that it needs are given.
          items: {$ref: "#/components/schemas/ReportDescription"}
