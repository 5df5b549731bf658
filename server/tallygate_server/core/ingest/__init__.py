"""The one way of every record: judge, keep and count."""
