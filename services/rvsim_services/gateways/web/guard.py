"""Who may see the page, and who may command through it."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from aiohttp import web

# The page loads only its own files, and no other page may frame it or read them.
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Guard:
    """Checks each request's host name, origin and token.

    The token comes in a header and never in a cookie, which a browser would also send to other
    ports of this host. A link cannot carry a header, so the report's has a key of its own.
    """

    host_names: frozenset[str]  # in lower case; the address that was connected to counts too
    role: Callable[[str | None], str | None] | None  # "read" or "operate", by `Authorization`
    read_only: bool
    report_key: str = field(default_factory=secrets.token_urlsafe)

    def may_operate(self, request: web.Request) -> bool:
        return not self.read_only and self._role(request) == "operate"

    def _role(self, request: web.Request) -> str | None:
        return self.role(request.headers.get("Authorization")) if self.role else "operate"

    def _is_own_host(self, request: web.Request) -> bool:
        """Whether the request names this gateway, and not a site that has taken its address."""
        try:
            name = request.url.raw_host if "Host" in request.headers else None
        except ValueError:
            return False
        address = request.get_extra_info("sockname", ("",))[0]
        return name in (address, *self.host_names, *_LOOPBACK * (address in _LOOPBACK))

    @web.middleware
    async def check(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if not self._is_own_host(request):
            raise web.HTTPForbidden(text="this is not the gateway's host name; see --host-name")
        commands, origin = request.method not in ("GET", "HEAD"), request.headers.get("Origin")
        if (commands or origin) and origin != f"{request.scheme}://{request.host}":
            raise web.HTTPForbidden(text="only the gateway's own page may ask this")
        if request.path.startswith("/api/") and self._role(request) is None:
            raise web.HTTPUnauthorized(text="give a token", headers={"WWW-Authenticate": "Bearer"})
        if commands and not self.may_operate(request):
            raise web.HTTPForbidden(text="this page is read-only")
        return await handler(request)

    def check_report_key(self, request: web.Request) -> None:
        given = request.query.get("key", "").encode(errors="replace")
        if self.role and not secrets.compare_digest(given, self.report_key.encode()):
            raise web.HTTPForbidden(text="open the report by its link on the page")
