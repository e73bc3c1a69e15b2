"""Slows down guessing: after five wrong tries in a row, each further one waits twice as long as the last."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import delete
from sqlmodel import Session, col

from app.db.tables import PasswordAttemptRow
from app.service.chain import sha256
from app.service.errors import ThrottledError

FREE_ATTEMPTS = 5


@dataclass(frozen=True)
class Attempts:
    """The wrong tries at one kind of secret, by login name. `prefix` keeps its rows apart from other kinds'."""

    noun: str
    prefix: str
    longest_wait: timedelta

    def count(self, session: Session, name: str, now: datetime) -> None:
        """Count a failure before the secret is looked at, so that guesses made in parallel are counted too."""
        session.exec(delete(PasswordAttemptRow).where(col(PasswordAttemptRow.last_at) < now - timedelta(days=1)))
        key = self.prefix + sha256(name)
        row = session.get(PasswordAttemptRow, key) or PasswordAttemptRow(name_digest=key, failures=0, last_at=now)
        if row.failures >= FREE_ATTEMPTS:
            wait = min(timedelta(minutes=2 ** min(row.failures - FREE_ATTEMPTS, 10)), self.longest_wait)
            if (left_s := math.ceil((row.last_at + wait - now).total_seconds())) > 0:
                raise ThrottledError(f"Too many wrong {self.noun}. Try again in {left_s} seconds.", left_s)
        row.failures, row.last_at = row.failures + 1, now
        session.add(row)

    def forget(self, session: Session, name: str) -> None:
        session.exec(delete(PasswordAttemptRow).filter_by(name_digest=self.prefix + sha256(name)))


PASSWORDS = Attempts("passwords", "", timedelta(minutes=15))
# A code has only six digits. Only someone who has the password can try one, so a long wait locks nobody else out.
CODES = Attempts("codes", "code:", timedelta(hours=12))
