"""Posts to the operator's webhook. Its URL is a secret, so no library's message is passed on."""

import html
import re
import socket
import ssl

from prometheus_client import Counter

_POST_SEC = 10
# Slack names the cause of a refusal in such a word. Any other answer might repeat the URL.
_CAUSE = re.compile(r"[a-z]+(_[a-z]+){1,5}")
_AS_PLAIN_TEXT = {"mrkdwn": False, "parse": "none", "unfurl_links": False, "unfurl_media": False}

_POSTS = Counter("tallygate_core_alert_posts", "Posts to the alert webhook", ["outcome"])


class Webhook:
    def __init__(self, url: str) -> None:
        self._url = url.strip()  # one that is read from a file ends with a newline

    async def post(self, text: str, details: dict[str, str]) -> str:
        """Why the receiver did not take the message, or nothing if it did."""
        message = {"text": html.escape(text, quote=False), **_AS_PLAIN_TEXT, "alert": details}
        failure = await self._send(message)
        _POSTS.labels("failed" if failure else "delivered").inc()
        return failure

    async def _send(self, message: dict[str, object]) -> str:
        import aiohttp  # a core without a webhook is spared its memory

        try:
            async with (
                aiohttp.ClientSession(
                    timeout=aiohttp.ClientTimeout(_POST_SEC),
                    trust_env=self._url.lower().startswith("https:"),  # for HTTPS_PROXY
                ) as session,
                session.post(self._url, json=message, allow_redirects=False) as response,
            ):
                if 200 <= response.status < 300:
                    return ""
                return self._refusal(response.status, await response.content.read(64))
        except TimeoutError:
            return f"the receiver did not answer within {_POST_SEC} s"
        except aiohttp.ClientConnectorError as error:
            return _unreachable(error.__cause__)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return f"the exchange with the receiver failed ({type(error).__name__})"

    def _refusal(self, status: int, body: bytes) -> str:
        if 300 <= status < 400:
            return f"the receiver answered {status}, and redirects are not followed"
        word = body.decode(errors="replace").strip()
        is_cause = _CAUSE.fullmatch(word) and word not in self._url
        return f"the receiver answered {status}" + (f" ({word})" if is_cause else "")


def _unreachable(cause: BaseException | None) -> str:
    match cause:
        case ssl.SSLCertVerificationError():
            return "the receiver's certificate is not trusted, or is not for its name"
        case ssl.SSLError():
            return "the TLS handshake with the receiver failed"
        case socket.gaierror():
            return "the receiver's host name was not found"
        case ConnectionRefusedError():
            return "the receiver refused the connection"
    return "the receiver cannot be reached"
