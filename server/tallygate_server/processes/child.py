"""A process under the supervisor: `python -m tallygate_server.processes.child ROLE`.

Its standard input is a socket. One line of orders comes in, which keeps secrets off the
command line, and one line goes back: the news that it serves, or the error that it cannot.
"""

import importlib
import json
import socket
import sys

import msgspec

from tallygate_server.errors import OperatorError
from tallygate_server.processes import roles
from tallygate_server.settings import Settings, SettingsError

_CODE_OF = {"core": "core.server", "facade": "facade.server", "dashboard": "dashboard.app"}


def main(role: str) -> None:
    supervisor = socket.socket(fileno=sys.stdin.fileno())
    importlib.import_module(f"tallygate_server.{_CODE_OF[role]}")  # while the core starts
    if not (line := supervisor.makefile().readline()):
        return  # the supervisor has gone
    orders = json.loads(line)
    settings = msgspec.convert(orders["settings"], Settings)

    def announce(news: roles.News) -> None:
        supervisor.sendall(json.dumps(news).encode() + b"\n")

    sockets = [socket.socket(fileno=number) for number in orders["sockets"]]
    if role == "core":
        process = roles.core(settings, opens_gateway=orders["occasion"] == "start")
    else:
        start = roles.facade if role == "facade" else roles.dashboard
        process = start(settings, *sockets, renews_tls=orders["occasion"] == "renewal")
    try:
        roles.run(role, settings, process, announce, supervisor)
    except (OperatorError, SettingsError) as error:
        announce({"error": str(error)})
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1])
