"""These adapters run pyHanko in its own thread, and convert certificates to and from its types."""

import logging
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

T = TypeVar("T")

# Importing pyHanko would otherwise tell every user about a kind of key that is not used here.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "DSA is deprecated")
    import pyhanko.sign.validation  # noqa: F401

# It logs a traceback for every untrusted certificate, which here is an ordinary finding with its own message.
for _name in ("pyhanko", "pyhanko_certvalidator"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)


def in_own_thread(work: Callable[[], T]) -> T:
    """pyHanko starts an event loop, which it cannot do in a thread that already runs one."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def to_asn1(certificate: x509.Certificate) -> asn1_x509.Certificate:
    return asn1_x509.Certificate.load(certificate.public_bytes(Encoding.DER))


def from_asn1(certificate: asn1_x509.Certificate) -> x509.Certificate:
    return x509.load_der_x509_certificate(certificate.dump())
