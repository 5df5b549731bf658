"""A process under the supervisor: `python -m tallygate_server.processes.child core|facade`.

Its standard input is a socket. One line of orders comes in, which keeps secrets off the
command line, and one line goes back: the news that it serves, or the error that it cannot.
"""

import json
import socket
import sys

import msgspec

from tallygate_server.errors import OperatorError
from tallygate_server.processes import roles
from tallygate_server.settings import Settings, SettingsError


def main(role: str) -> None:
    supervisor = socket.socket(fileno=sys.stdin.fileno())
    orders = json.loads(supervisor.makefile().readline())
    settings = msgspec.convert(orders["settings"], Settings)

    def announce(news: roles.News) -> None:
        supervisor.sendall(json.dumps(news).encode() + b"\n")

    if role == "core":
        process = roles.core(settings, opens_gateway=orders["first"])
    else:
        http, admin = (socket.socket(fileno=number) for number in orders["listeners"])
        process = roles.facade(settings, http, admin)
    try:
        roles.run(role, settings, process, announce, supervisor)
    except (OperatorError, SettingsError) as error:
        announce({"error": str(error)})
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1])
