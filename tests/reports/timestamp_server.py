"""An RFC 3161 server on loopback, whose path chooses how it behaves. It also answers as a proxy to itself."""

import asyncio
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

from asn1crypto import core, tsp
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID
from pyhanko.keys.internal import translate_pyca_cryptography_key_to_asn1
from pyhanko.sign.timestamps import DummyTimeStamper

from reports.signing.bridge import to_asn1
from tests.reports.signed import issued

STAMPED_AT = datetime(2024, 6, 2, tzinfo=UTC)


@cache
def authority():
    """The server's root, its own certificate, and what makes its tokens."""
    root, private_key = issued("Time root", authority=True), rsa.generate_private_key(65537, 2048)
    unit = issued("Time", root, private_key=private_key, purposes=[ExtendedKeyUsageOID.TIME_STAMPING])
    key = translate_pyca_cryptography_key_to_asn1(private_key)
    return root.certificate, unit.certificate, DummyTimeStamper(to_asn1(unit.certificate), key, fixed_dt=STAMPED_AT)


def _answer(path, request):
    if path == "/other-document":
        request["message_imprint"]["hashed_message"] = bytes(32)
    if path == "/wrong-nonce":
        request["nonce"] = 7
    if path == "/refused":
        status = tsp.PKIStatusInfo({"status": "rejection", "status_string": ["Out of credit"]})
        return core.Sequence(contents=status.dump()).dump()
    response = asyncio.run(authority()[2].async_request_tsa_response(request))
    if path == "/with-mods":
        response["status"] = {"status": "granted_with_mods"}
    answer = response.dump()
    if path == "/bad-signature":  # the signature is the last thing in a token
        return answer[:-1] + bytes([answer[-1] ^ 1])
    return b"nonsense" if path == "/garbled" else answer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.asked.append(self.path)
        path, body = urlsplit(self.path).path, self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(503 if path == "/down" else 200)
        self.send_header("Content-Type", "application/timestamp-reply")
        self.send_header("Content-Length", str(len(answer := _answer(path, tsp.TimeStampReq.load(body)))))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@contextmanager
def timestamp_server(tls=None):
    """Serve, over TLS if given its context. The server has its `address`, and lists what it was `asked` for."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.address, server.asked = f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
