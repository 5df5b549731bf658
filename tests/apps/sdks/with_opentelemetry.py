"""A tool that uses OpenTelemetry's SDK, which the usual variables point at a gateway."""

import importlib
import logging
import os

from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor


def exporter(module, name):
    transport = os.environ["OTEL_EXPORTER_OTLP_PROTOCOL"].partition("/")[0]
    package = f"opentelemetry.exporter.otlp.proto.{transport}"
    return getattr(importlib.import_module(f"{package}.{module}"), name)()


logging.basicConfig(level=logging.WARNING)
resource = Resource.create(
    {"service.version": "2.4.1", "app.installation.id": "install-7f3a", "host.name": "adas-laptop"}
)
logs, traces = LoggerProvider(resource), TracerProvider(resource=resource)
logs.add_log_record_processor(BatchLogRecordProcessor(exporter("log_exporter", "OTLPLogExporter")))
traces.add_span_processor(BatchSpanProcessor(exporter("trace_exporter", "OTLPSpanExporter")))
reader = PeriodicExportingMetricReader(exporter("metric_exporter", "OTLPMetricExporter"))
metrics = MeterProvider([reader], resource)

logger = logs.get_logger("tool")
with traces.get_tracer("tool").start_as_current_span("run"):
    logger.emit(event_name="build", attributes={"cached": True})
    logger.emit(body="cannot read /home/ada/notes.txt")
    failure = {"exception.type": "ValueError", "exception.message": "ada@example.test is unknown"}
    logger.emit(event_name="read_failed", attributes=failure)
metrics.get_meter("tool").create_counter("runs").add(1)
for provider in (logs, traces, metrics):
    provider.shutdown()
