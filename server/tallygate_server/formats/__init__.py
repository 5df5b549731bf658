"""The formats that several processes read or write: JSON, protobuf, OTLP, CSV and times."""
