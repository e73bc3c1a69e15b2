"""How often one client may ask."""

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
    """An IPv4 address, or the /64 that an IPv6 host can pick any address from. A proxy may pass on any text."""
    try:
        address = ip_address(host)
    except ValueError:
        return "unknown"
    if isinstance(address, IPv6Address):
        return str(address.ipv4_mapped or IPv6Network((int(address), 64), strict=False))
    return host
