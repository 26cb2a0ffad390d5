"""Which hosts are this machine alone."""

import ipaddress
from functools import lru_cache


@lru_cache(maxsize=64)  # a service without keys asks twice in every request
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
