import socket

from tallygate_server.errors import OperatorError
from tallygate_server.settings import split_address

BACKLOG = 2048


def listen(address: str, setting: str) -> socket.socket:
    host, port = split_address(address)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, where = min(found, key=lambda entry: entry[0])  # IPv4 first, for "localhost"
        return socket.create_server(
            where, family=family, backlog=BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0].lower()
        raise OperatorError(f"cannot listen on {address} (--{setting}): {cause}") from None
