"""A tool that uses PostHog's Python SDK. Arguments: the gateway's URL and the app's key."""

import logging
import sys

from posthog import Posthog

logging.basicConfig(level=logging.WARNING)
url, key = sys.argv[1:]
failures = []
client = Posthog(key, host=url, on_error=lambda error, _: failures.append(error))
who = {"distinct_id": "install-7f3a"}
client.capture(event="build", properties={"app_version": "2.4.1", "cached": True}, **who)
client.set(properties={"email": "ada@example.test"}, **who)
try:
    raise ValueError("cannot read /home/ada/notes.txt")
except ValueError as error:
    client.capture_exception(error, **who)
assert not client.get_all_flags(**who)
client.shutdown()
assert not failures, failures
