"""Which host names mean this machine."""

import ipaddress


def is_loopback(host: str) -> bool:
    """Whether a name or address means this machine, without asking DNS."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
