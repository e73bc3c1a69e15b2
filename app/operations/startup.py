"""The checks that run before the service or a worker starts."""

from datetime import UTC, datetime

from app.db.sqlite_guard import wal_reset_warning
from app.keys import signing_key
from app.problems import InvalidInputError, Problem
from app.settings import Settings
from reports.rendering import require_libraries
from reports.signing.keys import common_name

# How `SigningKey.generate` names a key. Such a key has lain in a data folder with no password.
_DEMO_NAME = "prop-trial installation "
_DEMO_KEY = Problem(
    "production does not seal reports with a demo key, which is one that prop-trial made for itself. "
    "Name your organisation's PKCS#12 file here, and give its password in PROP_SIGNING_KEY_PASSWORD.",
    "PROP_SIGNING_KEY_FILE",
)


def require_means_to_report(settings: Settings) -> None:
    """Check the PDF libraries and the signing key, so that a fault stops the start and not the first interim."""
    require_libraries()
    if settings.environment == "production" and (
        not settings.signing_key_file or common_name(signing_key(settings).certificate).startswith(_DEMO_NAME)
    ):
        raise InvalidInputError([_DEMO_KEY])


def installation_warnings(settings: Settings) -> list[str]:
    """List what the operator should see to, though none of it stops the service from starting."""
    on_sqlite = settings.database.startswith("sqlite")
    found = [signing_key(settings).date_warning(datetime.now(UTC)), wal_reset_warning() if on_sqlite else None]
    return [warning for warning in found if warning]
