"""The one way of every request: route, limit, read, decode and answer."""
