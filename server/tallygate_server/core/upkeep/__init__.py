"""The core's housekeeping, on request and by the clock."""
