"""Where a network's configurations are pushed, and the hosts that a deployment allows."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal
from urllib.parse import quote

import httpx
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    SecretStr,
    SerializationInfo,
)

from app.hosts import is_loopback

# The serialisation context for storage. Under any other, secrets come out masked.
WITH_SECRETS = {"secrets": True}

_MASK = "**********"
_CES = "CESManagementFunction="
_DEFAULT_PORTS = {"http": 80, "https": 443}


class HostNotAllowed(ValueError):
    """The target is on a host that the deployment does not list, or that its clock forbids."""


def _valid_secret(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if text == _MASK:
        raise ValueError("this is the mask that hides a stored secret: send the secret itself")
    if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", text):
        raise ValueError("must be printable ASCII, with no space at either end")
    return secret


def _dump_secret(secret: SecretStr, info: SerializationInfo) -> str:
    return secret.get_secret_value() if info.context == WITH_SECRETS else _MASK


def _valid_url(text: str) -> str:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        raise ValueError("is not a URL") from None
    if url.scheme not in _DEFAULT_PORTS or not url.host or not 0 <= (url.port or 0) < 2**16:
        raise ValueError("must be http://HOST[:PORT]/PATH or https://HOST[:PORT]/PATH")
    if url.userinfo or "?" in text or "#" in text:
        raise ValueError("must hold no credentials, query or fragment: use `authorization`")
    return text


def _split_dn(dn: str) -> list[str]:
    parts = [part.strip() for part in re.split("[,/]", dn.strip("/"))]
    if not all(re.fullmatch(r"[\w:-]+=.+", part) for part in parts):
        raise ValueError(f"{dn!r} is not a distinguished name such as ManagedElement=1,NRCellCU=2")
    return parts


def _valid_dn(dn: str) -> str:
    _split_dn(dn)
    return dn


Secret = Annotated[SecretStr, AfterValidator(_valid_secret), PlainSerializer(_dump_secret)]
DistinguishedName = Annotated[str, AfterValidator(_valid_dn)]


class Target(BaseModel):
    """What all targets share."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    url: Annotated[str, Field(max_length=2000), AfterValidator(_valid_url)]
    authorization: Secret | None = Field(None, description="Sent as the `Authorization` header.")
    timeout_s: float = Field(10, gt=0, le=120, description="The limit on one request.")
    attempts: int = Field(3, ge=1, le=10, description="Tries of one request.")
    confirm_s: float = Field(60, gt=0, le=600, description="The wait for cells to change state.")
    deadline_s: float = Field(300, gt=0, le=1800, description="The limit on a whole push.")


class Webhook(Target):
    """A receiver of signed `cells.wake` and `cells.sleep` messages."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"kind": "webhook", "url": "https://oss.example/celltide", "secret": "x" * 32}
            ]
        }
    )

    kind: Literal["webhook"]
    secret: Secret = Field(description="The key that signs each message.")


class ProvMns(Target):
    """A 3GPP provisioning service (TS 28.532). `url` ends with `/ProvMnS/{version}`."""

    kind: Literal["provmns"]
    dialect: Literal["energy_saving", "energy_saving_r16", "administrative_state"] = "energy_saving"
    dn: dict[str, DistinguishedName] = Field({}, description="Distinguished names by cell id.")
    dn_template: DistinguishedName | None = Field(
        None,
        pattern=r"\{cell_id\}",
        description="For cells not in `dn`. With neither, the cell id is the distinguished name.",
    )
    concurrency: int = Field(8, ge=1, le=64, description="Requests in flight at once.")

    def object_of(self, cell_id: str) -> tuple[str, str]:
        """The URL and the id of the managed object that switches a cell."""
        if cell_id in self.dn or not self.dn_template:
            parts = _split_dn(self.dn.get(cell_id, cell_id))
        else:
            parts = [part.replace("{cell_id}", cell_id) for part in _split_dn(self.dn_template)]
        if self.dialect != "administrative_state" and not parts[-1].startswith(_CES):
            parts.append(f"{_CES}1")
        path = "/".join(quote(part, safe="=:") for part in parts)
        return f"{self.url.rstrip('/')}/{path}", parts[-1].partition("=")[2]


PushTarget = Annotated[Webhook | ProvMns, Field(discriminator="kind")]


def check_allowed(target: Target, allowed_hosts: Iterable[str], *, simulated: bool = False) -> None:
    """Refuse a target unless its `HOST` or `HOST:PORT` is listed. Names are not resolved.

    A plan made in `simulated` time says nothing of a live network, so it stays on this machine.
    """
    url = httpx.URL(target.url)
    if simulated and not is_loopback(url.host):
        raise HostNotAllowed(f"{url.host} is not on loopback, and the clock is simulated")
    host = f"[{url.host}]" if ":" in url.host else url.host
    address = f"{host}:{url.port or _DEFAULT_PORTS[url.scheme]}"
    if {host, address}.isdisjoint(entry.strip().lower() for entry in allowed_hosts):
        raise HostNotAllowed(f"{address} is not among the hosts in CELLTIDE_PUSH_HOSTS")
