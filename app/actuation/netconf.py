"""Managed objects over NETCONF and SSH, as O1 nodes offer them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import httpx
from ncclient import NCClientError, manager
from ncclient.operations import RPCError, TimeoutExpiredError
from ncclient.transport import AuthenticationError, SSHUnknownHostError
from paramiko import SSHException

from app.actuation import names
from app.actuation.channel import Channel, Failed, TargetFault, Transient
from app.actuation.credentials import private_file
from app.actuation.names import Name
from app.actuation.targets import DEFAULT_PORTS, Netconf, NetconfNode

BASE = "urn:ietf:params:xml:ns:netconf:base:1.0"
_REFUSALS: dict[str, type[Exception]] = {
    **dict.fromkeys(("in-use", "lock-denied", "resource-denied"), Transient),
    "access-denied": TargetFault,
}


class NetconfObjects:
    """Keeps one session with each node, and makes one request at a time in it."""

    def __init__(self, channel: Channel, target: Netconf) -> None:
        self._channel, self._target = channel, target
        self._sessions: dict[str, Any] = {}
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def aclose(self) -> None:
        await asyncio.gather(
            *(asyncio.to_thread(self._hang_up, url) for url in list(self._sessions))
        )

    def _hang_up(self, url: str) -> None:
        if session := self._sessions.pop(url, None):
            session.timeout = 1
            with suppress(NCClientError, SSHException, OSError):
                session.close_session()

    def _connect(self, node: NetconfNode, limit_s: float) -> Any:
        target, url = self._target, httpx.URL(node.url)
        with private_file(target.private_key) as key_file:
            return manager.connect_ssh(
                host=url.host,
                port=url.port or DEFAULT_PORTS["ssh"],
                username=target.username,
                password=target.password and target.password.get_secret_value(),
                key_filename=key_file,
                hostkey_verify=True,
                hostkey_b64=node.host_key.split()[1],
                allow_agent=False,
                look_for_keys=False,
                timeout=limit_s,
            )

    def _call(self, node: NetconfNode, operation: Callable[[Any], Any], limit_s: float) -> Any:
        try:
            if node.url not in self._sessions:
                self._sessions[node.url] = self._connect(node, limit_s)
            session = self._sessions[node.url]
            session.timeout = limit_s
            return operation(session)
        except SSHUnknownHostError:
            raise TargetFault(f"{node.url} does not have the expected host key") from None
        except AuthenticationError:
            raise TargetFault(f"{node.url} refuses the credentials") from None
        except RPCError as error:
            kind = _REFUSALS.get(error.tag, Failed)
            raise kind(f"NETCONF was answered with {str(error.tag)[:30]}") from None
        except (NCClientError, SSHException, OSError, EOFError) as error:
            self._hang_up(node.url)
            if isinstance(error, TimeoutExpiredError):
                raise TimeoutError from None
            raise Transient(f"NETCONF failed: {type(error).__name__}") from None

    async def _request(
        self, name: Name, operation: Callable[[Any], Any], commands: list[str], once: bool = False
    ) -> Any:
        node = self._target.node(names.node_of(name))
        async with self._turns[node.url]:

            async def call(limit_s: float) -> Any:
                return await asyncio.to_thread(self._call, node, operation, limit_s)

            return await self._channel.attempt("NETCONF", call, commands, once=once)

    def _xml(self, name: Name, attributes: str) -> str:
        xml = attributes
        for kind, value in reversed(names.inside_node(name)):
            tag = names.class_of(kind)
            namespace = self._target.namespaces.get(tag, f"urn:3gpp:sa5:{names.module_of(kind)}")
            xml = f"<{tag} xmlns={quoteattr(namespace)}><id>{escape(value)}</id>{xml}</{tag}>"
        return xml

    async def set(self, cell: str, name: Name, attribute: str, value: str) -> None:
        # Only the one leaf is merged, so that a wrong name is an error and creates no object.
        leaf = f'<attributes><{attribute} nc:operation="merge">{value}</{attribute}></attributes>'
        config = f'<nc:config xmlns:nc="{BASE}">{self._xml(name, leaf)}</nc:config>'

        def edit(session: Any) -> None:
            if ":writable-running" in session.server_capabilities:
                session.edit_config(config, target="running", default_operation="none")
                return
            # The lock is refused while others have uncommitted edits, which must not go live.
            with session.locked("candidate"):
                session.edit_config(config, target="candidate", default_operation="none")
                session.commit()

        await self._request(name, edit, [cell])

    async def get(self, cell: str, name: Name, *, once: bool = False) -> dict[str, Any]:
        subtree = "subtree", self._xml(name, "<attributes/>")
        reply = await self._request(name, lambda session: session.get(subtree), [], once)
        path = "/".join(f"{{*}}{names.class_of(kind)}" for kind, _ in names.inside_node(name))
        leaves = reply.data_ele.iterfind(f"{path}/{{*}}attributes/*")
        return {leaf.tag.rpartition("}")[2]: (leaf.text or "").strip() for leaf in leaves}
