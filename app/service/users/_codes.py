"""Checks a second factor's codes: time-based one-time passwords (TOTP, RFC 6238), and recovery codes."""

import base64
import logging
import secrets

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from sqlmodel import Session, col, select

from app.db.tables import SecondFactorRow, UserRow
from app.service._store.ledger import Ledger
from app.service.chain import sha256
from app.service.core import Service
from app.service.users._attempts import CODES

RECOVERY_CODES = 10
_STEP_S = 30
_log = logging.getLogger(__name__)


def factor_of(session: Session, user_id: int, *, confirmed: bool = True) -> SecondFactorRow | None:
    """The user's second factor, or else the one that they have begun to set up."""
    query = select(SecondFactorRow).filter_by(user_id=user_id, revoked_at=None)
    return session.exec(query.where(col(SecondFactorRow.confirmed_at).is_not(None) == confirmed)).first()


def generator(secret: bytes) -> TOTP:
    """Six digits, SHA-1 and 30 seconds are the only parameters that every authenticator app honours."""
    return TOTP(secret, 6, SHA1(), _STEP_S)


def cipher(service: Service) -> Fernet:
    from app.keys import second_factor_key

    return Fernet(second_factor_key(service.settings))


def new_recovery_codes(factor: SecondFactorRow) -> list[str]:
    """Replace a factor's recovery codes. Each has 80 random bits, which is too many to find from its hash."""
    codes = [base64.b32encode(secrets.token_bytes(10)).decode().lower() for _ in range(RECOVERY_CODES)]
    factor.recovery_digests = [sha256(code) for code in codes]
    return ["-".join(code[start : start + 4] for start in range(0, len(code), 4)) for code in codes]


def use_code(ledger: Ledger, user: UserRow, factor: SecondFactorRow, typed: str) -> bool:
    """Say whether a code is right, and if so use it up. Commit even if it is wrong, so that the failure counts."""
    CODES.count(ledger.session, user.name, ledger.now)
    code = "".join(filter(str.isalnum, typed)).lower()
    if sha256(code) in factor.recovery_digests:
        factor.recovery_digests = [digest for digest in factor.recovery_digests if digest != sha256(code)]
        ledger.audit("recovery_code.used", {"user": user.name, "left": len(factor.recovery_digests)})
    elif step := _step_of(ledger, factor, code):
        factor.last_step = step
    else:
        ledger.audit("login.failed", {"purpose": "second factor"})
        return False
    CODES.forget(ledger.session, user.name)
    return True


def _step_of(ledger: Ledger, factor: SecondFactorRow, code: str) -> int | None:
    """The time step whose code this is: the present one or a neighbour, and later than the last that was used."""
    try:
        totp = generator(cipher(ledger.service).decrypt(factor.secret))
    except InvalidToken:
        _log.error("keys/second-factor.key did not encrypt this second factor. Only its recovery codes will work.")
        return None
    now = int(ledger.now.timestamp()) // _STEP_S
    steps = [step for step in (now + 1, now, now - 1) if step > factor.last_step]
    return next((step for step in steps if secrets.compare_digest(totp.generate(step * _STEP_S), code.encode())), None)
