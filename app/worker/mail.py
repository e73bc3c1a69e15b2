"""Send the queued emails. One may be sent twice if a worker dies, but none is lost."""

import logging
import smtplib
import ssl
from datetime import timedelta
from email.message import EmailMessage
from email.utils import format_datetime, make_msgid

from sqlalchemy import delete
from sqlmodel import col, select

from app.db.tables import EmailRow
from app.service.core import Service
from app.settings import Settings

_log = logging.getLogger(__name__)
_TIMEOUT_S = 20
_LONGEST_DELAY_MIN = 360


def send_due(service: Service) -> int:
    """Send the emails that are due, and return how many were sent.

    A failed one is retried after a delay that doubles.
    """
    sent = 0
    while service.settings.smtp_host and (email := _take_next(service)):
        try:
            _deliver(service.settings, _message(service, email))
        except (OSError, smtplib.SMTPException) as error:
            _log.warning("Email %d was not sent, and will be tried again: %s", email.id, type(error).__name__)
            break
        with service.database.writing("#emails") as session:
            session.exec(delete(EmailRow).where(col(EmailRow.id) == email.id))
        sent += 1
    return sent


def _take_next(service: Service) -> EmailRow | None:
    """Take the next email that is due, and schedule its retry before sending, which also keeps other workers off it."""
    due = select(EmailRow).where(EmailRow.send_after <= service.now()).order_by(col(EmailRow.id)).limit(1)
    with service.database.reading() as session:
        if session.exec(due).first() is None:
            return None
    with service.database.writing("#emails") as session:
        if email := session.exec(due).first():
            email.attempts += 1
            email.send_after = service.now() + timedelta(minutes=min(2 ** min(email.attempts, 10), _LONGEST_DELAY_MIN))
        return email


def _message(service: Service, email: EmailRow) -> EmailMessage:
    message = EmailMessage()
    sender = service.settings.smtp_sender
    message["From"], message["To"], message["Subject"] = sender, email.recipient, email.subject
    message["Date"] = format_datetime(service.now())
    message["Message-ID"] = make_msgid(domain=sender.rpartition("@")[2].strip("> "))
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(email.body)
    return message


def _deliver(settings: Settings, message: EmailMessage) -> None:
    host, port = settings.smtp_host or "", settings.smtp_port
    if settings.smtp_security == "tls":
        server: smtplib.SMTP = smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT_S, context=ssl.create_default_context())
    else:
        server = smtplib.SMTP(host, port, timeout=_TIMEOUT_S)
    with server:
        if settings.smtp_security == "starttls":
            server.starttls(context=ssl.create_default_context())
        if settings.smtp_username and settings.smtp_password:
            server.login(settings.smtp_username, settings.smtp_password.get_secret_value())
        server.send_message(message)
