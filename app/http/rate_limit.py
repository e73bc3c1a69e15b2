"""Limits the rate of each client's requests."""

import math
from collections import OrderedDict
from ipaddress import IPv6Address, IPv6Network, ip_address

_MOST_CLIENTS = 50_000


class RateLimit:
    """A token bucket for each client, which holds a minute's allowance and refills evenly. For one thread."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def wait_s(self, client: str, now_s: float) -> int:
        """Take a token and return 0, or else return how long it is until there is one."""
        tokens, then_s = self._buckets.pop(client, (self._per_minute, now_s))
        tokens = min(tokens + (now_s - then_s) * self._per_minute / 60, self._per_minute)
        self._buckets[client] = (tokens - 1 if tokens >= 1 else tokens, now_s)
        if len(self._buckets) > _MOST_CLIENTS:
            self._buckets.popitem(last=False)
        return 0 if tokens >= 1 else math.ceil((1 - tokens) * 60 / self._per_minute)


def client_of(host: str) -> str:
    """Identify a client by its IPv4 address or its IPv6 /64 network. Any other text from a proxy is "unknown"."""
    try:
        address = ip_address(host)
    except ValueError:
        return "unknown"
    if isinstance(address, IPv6Address):
        return str(address.ipv4_mapped or IPv6Network((int(address), 64), strict=False))
    return host
