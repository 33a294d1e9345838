"""Keeps other sites out: a page anywhere on the web can make a browser send requests to 127.0.0.1."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Any port, so that the app also works through an SSH tunnel. It is the name that a rebinding site cannot fake.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:[0-9]{1,5})?")
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class OwnPagesOnly:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        reason = _refusal(Headers(scope=scope), scope["path"]) if scope["type"] == "http" else None
        await (PlainTextResponse(reason, 403) if reason else self._app)(scope, receive, send_guarded)


def _refusal(headers: Headers, path: str) -> str | None:
    host = headers.get("host", "").lower()
    if not _OWN_HOST.fullmatch(host):
        return "epiplan answers only at 127.0.0.1 and localhost."
    # A picture or a script that another site embeds comes with no Origin. Only a link to the page itself is let in.
    embedded = headers.get("sec-fetch-site", "none") not in ("same-origin", "none") and path != "/"
    if embedded or headers.get("origin", f"http://{host}").lower() != f"http://{host}":
        return "epiplan answers only its own page."
    return None
