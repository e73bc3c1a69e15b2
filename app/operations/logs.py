"""The log, with one JSON object a line. Blinded staff read it, so it holds no patient's data and no result."""

import json
import logging
import threading
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from app.failures import without_values

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
REQUEST_LOG = "app.requests"


class JsonFormatter(logging.Formatter):
    """Formats a log record as JSON, with its `fields` as keys. Only our own messages are known to be free of data.

    Of a library's message it keeps the place that wrote it, and of any exception the type and the places.
    """

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
        }
        if record.name.startswith("app."):
            line |= {"message": record.getMessage(), **getattr(record, "fields", {})}
        elif record.name == "uvicorn.error" and not record.exc_info and "\n" not in str(record.msg):
            line["message"] = str(record.msg)  # its template, without the values
        else:
            line["message"] = f"A library's message was withheld. It came from {record.pathname}:{record.lineno}."
        if record.exc_info and record.exc_info[1]:
            line["error"] = without_values(record.exc_info[1])
        if current := request_id.get():
            line["request_id"] = current
        return json.dumps(line)


def log_to_standard_error(*, requests: bool) -> None:
    """Send the log to standard error, with warnings and threads' uncaught exceptions, since they too can quote data."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.raiseExceptions = False  # a failed write would print the record's arguments
    logging.getLogger("app").setLevel(logging.INFO)
    logging.getLogger(REQUEST_LOG).setLevel(logging.INFO if requests else logging.WARNING)
    logging.captureWarnings(True)
    threading.excepthook = lambda died: logging.getLogger(__name__).error("A thread died.", exc_info=died.exc_value)
