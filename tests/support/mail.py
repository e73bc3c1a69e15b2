"""A mail server on loopback that keeps what it is sent."""

import socket
from email import message_from_bytes, policy

import pytest
from aiosmtpd.controller import Controller


class Inbox(list):
    async def handle_DATA(self, server, session, envelope):
        message = message_from_bytes(envelope.content, policy=policy.default)
        self.append((message["To"].partition("@")[0], str(message["Subject"]), message.get_content()))
        return "250 OK"

    def told(self, words):
        """Who has had an email with these words in its subject."""
        return sorted(to for to, subject, _ in self if words in subject)


@pytest.fixture
def mail_server():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = Controller(Inbox(), hostname="127.0.0.1", port=port, server_hostname="localhost", ready_timeout=30)
    server.start()
    server.settings = {"smtp_host": "127.0.0.1", "smtp_port": port, "smtp_security": "none"}
    yield server
    server.stop()
