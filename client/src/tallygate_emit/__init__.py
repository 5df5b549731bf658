"""Telemetry for a Python tool, sent to a Tallygate gateway.

No emitter raises into its host, prints, or makes a caller wait for the network, except in
`flush` and `close`. At exit, they hold the process for one timeout at most, and `App`
for 0.3 s.
"""

from tallygate_emit._analytics import Analytics
from tallygate_emit._app import App
from tallygate_emit._endpoint import classify_endpoint
from tallygate_emit._heartbeat import Heartbeat
from tallygate_emit._install import Install

__all__ = ["Analytics", "App", "Heartbeat", "Install", "classify_endpoint"]
