"""HTTP requests to a target, with its credentials. No redirect is followed and no proxy used."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote_plus

import httpx

from app.actuation.channel import Channel, Failed, TargetFault, Transient
from app.actuation.credentials import tls_context
from app.actuation.targets import HttpTarget, OAuth2

_TRANSIENT = {408, 429, 500, 502, 503, 504}
_NOT_TAKEN = {408, 429, 503}
_TARGET_FAULTS = {401, 403, 405, 407, 415}
_TOKEN_USE = 0.9  # of a token's life, after which a new one is fetched


def json_of(response: httpx.Response) -> Any:
    """A response's JSON, or None if it has none."""
    try:
        return response.json()
    except ValueError:
        return None


def _retry_after_s(response: httpx.Response) -> float:
    if (asked := response.headers.get("retry-after", "")).isdecimal():
        return float(asked)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(asked).timestamp() - time.time()
    return 0.0


class Http:
    def __init__(self, channel: Channel, target: HttpTarget) -> None:
        self._channel, self._target = channel, target
        secret = target.authorization
        self._client = httpx.AsyncClient(
            headers={"Authorization": secret.get_secret_value()} if secret else None,
            follow_redirects=False,
            trust_env=False,  # A proxy would be a host that the deployment has not allowed.
            verify=tls_context(target.ca_certificate, target.client_certificate),
            timeout=None,  # Its limit is on each read; `request` limits the whole exchange.
        )
        self._token, self._token_until, self._renewing = "", -math.inf, asyncio.Lock()

    async def aclose(self) -> None:
        await self._client.aclose()

    async def request(
        self,
        method: str,
        url: str,
        commands: Iterable[str] = (),
        *,
        headers: Callable[[], dict[str, str]] = lambda: {"Accept": "application/json"},
        once: bool = False,
        **options: Any,
    ) -> httpx.Response:
        """The target's 2xx answer, as `Channel.attempt` gets it. Each try has fresh `headers`."""

        async def exchange(refused: str | None = None) -> httpx.Response:
            bearer = await self._bearer(refused)
            response = await self._client.request(
                method, url, headers=headers() | bearer, **options
            )
            if response.status_code == 401 and bearer and not refused:  # it may have been revoked
                return await exchange(bearer["Authorization"])
            return response

        async def send(limit_s: float) -> httpx.Response:
            try:
                async with asyncio.timeout(limit_s):
                    response = await exchange()
            except httpx.ConnectError as error:
                raise Transient(f"{method} failed: {error}", may_land=False) from None
            except (httpx.HTTPError, ssl.SSLError) as error:
                raise Transient(f"{method} failed: {type(error).__name__}") from None
            if response.is_success:
                return response
            problem = f"{method} was answered with {(status := response.status_code)}"
            if status in _TRANSIENT:
                raise Transient(
                    problem, _retry_after_s(response), may_land=status not in _NOT_TAKEN
                )
            raise TargetFault(problem) if status in _TARGET_FAULTS else Failed(problem)

        return await self._channel.attempt(method, send, commands, once=once)

    async def _bearer(self, refused: str | None) -> dict[str, str]:
        if not (oauth2 := self._target.oauth2):
            return {}
        async with self._renewing:
            if refused == self._token or time.monotonic() > self._token_until:
                await self._renew(oauth2)
        return {"Authorization": self._token}

    async def _renew(self, oauth2: OAuth2) -> None:
        """The client credentials grant of RFC 6749, section 4.4."""
        form = {"grant_type": "client_credentials"} | (
            {"scope": oauth2.scope} if oauth2.scope else {}
        )
        client = quote_plus(oauth2.client_id), quote_plus(oauth2.client_secret.get_secret_value())
        try:
            response = await self._client.post(oauth2.token_url, data=form, auth=client)
        except (httpx.HTTPError, ssl.SSLError) as error:
            raise TargetFault(f"the token request failed: {type(error).__name__}") from None
        match json_of(response):
            case {"access_token": str(token), **rest} if token.isascii() and token.isprintable():
                life_s = (
                    float(given) if (given := str(rest.get("expires_in"))).isdecimal() else math.inf
                )
                self._token = f"Bearer {token}"
                self._token_until = time.monotonic() + _TOKEN_USE * life_s
            case _:
                raise TargetFault(f"the token request was answered with {response.status_code}")
