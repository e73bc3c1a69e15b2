"""A client for an RFC 3161 timestamp server, which checks each answer as that standard asks of a requester.

pyHanko's own client checks no token's signature, refuses `grantedWithMods`, and uses neither proxies nor the system's
trust store.
"""

import ssl
from typing import Any, ClassVar

import httpx
from asn1crypto import cms, core, tsp
from pyhanko.sign.timestamps import TimeStamper
from pyhanko.sign.timestamps.common_utils import dummy_digest
from pyhanko.sign.validation.generic_cms import validate_tst_signed_data
from pyhanko_certvalidator import ValidationContext

from reports.errors import SigningError

_TIMEOUT_S = 15
_HEADERS = {"Content-Type": "application/timestamp-query", "Accept": "application/timestamp-reply"}


class _Response(core.Sequence):
    """The standard's `TimeStampResp`. asn1crypto's requires the token, which a refusal does not have."""

    _fields: ClassVar[list[Any]] = [("status", tsp.PKIStatusInfo), ("token", cms.ContentInfo, {"optional": True})]


class TimestampServer(TimeStamper):
    """Gets timestamps over HTTP. Whose certificate signed them is for `verify` to judge."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._url = url
        self._sample: cms.ContentInfo | None = None

    async def async_timestamp(self, message_digest: bytes, md_algorithm: str) -> cms.ContentInfo:
        _, request = self.request_cms(message_digest, md_algorithm)
        answer = await self._post(request.dump())
        try:
            return await _checked_token(_Response.load(answer), request)
        except SigningError:
            raise
        except Exception as error:  # one wrong byte can surface as any error at all, from the ASN.1 or X.509 parser
            raise _no_timestamp("Its answer is not a timestamp that can be read.") from error

    async def async_dummy_response(self, md_algorithm: str) -> cms.ContentInfo:
        """Get a first token, from which pyHanko judges how much room a signature needs."""
        if self._sample is None:
            self._sample = await self.async_timestamp(dummy_digest(md_algorithm), md_algorithm)
        return self._sample

    async def _post(self, request: bytes) -> bytes:
        """Send a request. No message quotes the address, which may hold a password."""
        try:
            trust = ssl.create_default_context()
            async with httpx.AsyncClient(verify=trust, timeout=_TIMEOUT_S, follow_redirects=True) as client:
                response = await client.post(self._url, content=request, headers=_HEADERS)
        except httpx.TimeoutException as error:
            raise _no_timestamp(f"It did not answer within {_TIMEOUT_S} seconds.") from error
        except (httpx.InvalidURL, httpx.UnsupportedProtocol, ValueError, ImportError) as error:
            raise _no_timestamp("Its address, or a proxy's, is not one of http:// or https://.") from error
        except (httpx.HTTPError, OSError) as error:
            raise _no_timestamp(f"It could not be reached: {error}".rstrip(": ") + ".") from error
        if not response.is_success:
            raise _no_timestamp(f"It answered with the HTTP status {response.status_code}.")
        return response.content


async def _checked_token(response: _Response, request: tsp.TimeStampReq) -> cms.ContentInfo:
    status = response["status"].native
    if status["status"] not in ("granted", "granted_with_mods"):
        causes = [*(status["status_string"] or ()), *sorted(status["fail_info"] or ())]
        raise _no_timestamp(f"It refused the request: {'; '.join(causes)[:300] or status['status']}.")
    token = cms.ContentInfo.load(response["token"].dump())
    stamped, asked = token["content"]["encap_content_info"]["content"].parsed, request["message_imprint"]
    if _imprint(stamped["message_imprint"]) != _imprint(asked):
        raise _no_timestamp("Its answer is for another document.")
    if stamped["nonce"].native != request["nonce"].native:
        raise _no_timestamp("Its answer is to another request: the nonce is not the one that was sent.")
    no_authority = ValidationContext(trust_roots=[], allow_fetching=False)
    found = await validate_tst_signed_data(token["content"], no_authority, lambda _: asked["hashed_message"].native)
    if not (found["intact"] and found["valid"]):
        raise _no_timestamp("The signature on its answer is not valid.")
    return token


def _imprint(imprint: tsp.MessageImprint) -> tuple[str, bytes]:
    return imprint["hash_algorithm"]["algorithm"].native, imprint["hashed_message"].native


def _no_timestamp(cause: str) -> SigningError:
    return SigningError(f"The timestamp server gave no timestamp, so nothing was signed. {cause}")
