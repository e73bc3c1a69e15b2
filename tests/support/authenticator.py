"""An authenticator app, written from RFC 6238 and RFC 4226 with the standard library alone."""

import base64
import hmac

from tests.support.harness import PASSWORD, ok


def code_at(secret, time):
    digest = hmac.digest(base64.b32decode(secret), (int(time.timestamp()) // 30).to_bytes(8), "sha1")
    return f"{(int.from_bytes(digest[digest[-1] & 15 :][:4]) & 0x7FFFFFFF) % 10**6:06}"


def set_up(caller):
    """Give a user a second factor, and return its secret and its recovery codes. The clock moves on to a new code."""
    clock, secret = caller.unit.clock, ok(caller.post("/me/second-factor", {"password": PASSWORD}))["secret"]
    confirmed = ok(caller.post("/me/second-factor/confirmation", {"code": code_at(secret, clock.now)}))
    clock.advance(minutes=2)
    return secret, confirmed["recovery_codes"]
