"""HOST:PORT, and the rule that only this machine is trusted with no key."""

import asyncio
import socket
from typing import Any

DEFAULT_ADDRESS = "127.0.0.1:4747"
_THIS_MACHINE = ("127.0.0.1", "::1")


async def resolved(address: str, key: bytes | None, no_key: bool) -> tuple[Any, Any]:
    """The socket family and address. With no host it is 127.0.0.1."""
    if key is not None and no_key:
        raise ValueError("a key was given together with --no-key (no_key=True); choose one")
    host, _, port = str(address).rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"cannot read the address {address!r}; write it like {DEFAULT_ADDRESS}")
    host = host.strip("[]") or "127.0.0.1"
    try:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(host, int(port), type=socket.SOCK_DGRAM)
    except (socket.gaierror, UnicodeError) as error:
        raise ValueError(f"cannot find the host {host!r} ({error}); check its name") from None
    # IPv4 first, so that "localhost" at one end meets 127.0.0.1 at the other.
    family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if place[0] not in _THIS_MACHINE and key is None and not no_key:
        raise ValueError(
            f"at {host} others may be able to forge updates; give both ends the same secret with "
            "--key-file (key= in Python), or accept that with --no-key (no_key=True)"
        )
    return family, place


def sending_from(family: int, place: Any) -> tuple[str, int]:
    """What a sender binds to. One that stays on this machine is not open to others."""
    everywhere = "0.0.0.0" if family == socket.AF_INET else "::"
    return place[0] if place[0] in _THIS_MACHINE else everywhere, 0


def as_text(place: Any) -> str:
    host, port = place[:2]
    if len(place) == 4 and place[3] and "%" not in host:
        host += f"%{place[3]}"  # a link-local address is of no use without its interface
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
