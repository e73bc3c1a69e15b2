"""Use cases that set up, renew and remove a second factor: an authenticator app, with recovery codes."""

import base64
import secrets

from pydantic import BaseModel

from app.db.tables import SecondFactorRow, UserRow
from app.service._store.ledger import Ledger, audited
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.service.errors import ConflictError, ForbiddenError
from app.service.users import _codes
from app.service.users._attempts import CODES
from app.service.users.credentials import (
    WRONG_CODE,
    confirm_password,
    end_other_sessions,
    find_user,
    refuse_impersonation,
)


class SecondFactorSecret(BaseModel):
    """What an authenticator app needs: the `secret` in base 32 to type, or the `uri` to scan as a QR code."""

    secret: str
    uri: str


class RecoveryCodes(BaseModel):
    """Codes that each stand in once for the app's. They are shown only now, and the service keeps their hashes."""

    recovery_codes: list[str]


def begin(service: Service, actor: Actor, password: str) -> SecondFactorSecret:
    """Make a secret for the actor's authenticator app. It counts only once a code has confirmed it."""
    confirm_password(service, actor, password, "second factor")
    secret = secrets.token_bytes(20)
    encrypted = _codes.cipher(service).encrypt(secret).decode()
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, actor.name)
        if _codes.factor_of(ledger.session, user.id):
            raise ConflictError("You have a second factor already. Remove it before you set up another.")
        if abandoned := _codes.factor_of(ledger.session, user.id, confirmed=False):
            abandoned.revoked_at = ledger.now
        ledger.session.add(SecondFactorRow(user_id=user.id, secret=encrypted, created_at=ledger.now))
        ledger.audit("second_factor.begun", {"user": user.name})
    uri = _codes.generator(secret).get_provisioning_uri(actor.name, "prop-trial")
    return SecondFactorSecret(secret=base64.b32encode(secret).decode(), uri=uri)


def confirm(service: Service, actor: Actor, code: str) -> RecoveryCodes:
    """Turn the new factor on, given one of its codes. The actor's other logins end, since they gave no code."""
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, actor.name)
        factor = _codes.factor_of(ledger.session, user.id, confirmed=False)
        if factor is None:
            raise ConflictError("No second factor waits to be confirmed. Begin to set one up first.")
        if _codes.use_code(ledger, user, factor, code):
            factor.confirmed_at = ledger.now
            end_other_sessions(ledger, user)
            ledger.audit("second_factor.confirmed", {"user": user.name})
            return RecoveryCodes(recovery_codes=_codes.new_recovery_codes(factor))
    raise ForbiddenError(WRONG_CODE, "wrong_code")


def renew_recovery_codes(service: Service, actor: Actor, password: str, code: str) -> RecoveryCodes:
    """Replace all of the actor's recovery codes."""
    confirm_password(service, actor, password, "second factor")
    with audited(service, INSTALLATION, actor) as ledger:
        user, factor = _with_factor(ledger, actor.name)
        if _codes.use_code(ledger, user, factor, code):
            ledger.audit("recovery_codes.renewed", {"user": user.name})
            return RecoveryCodes(recovery_codes=_codes.new_recovery_codes(factor))
    raise ForbiddenError(WRONG_CODE, "wrong_code")


def remove(service: Service, actor: Actor, password: str, code: str) -> None:
    """Remove one's own second factor, as before moving to another phone."""
    confirm_password(service, actor, password, "second factor")
    with audited(service, INSTALLATION, actor) as ledger:
        user, factor = _with_factor(ledger, actor.name)
        if _codes.use_code(ledger, user, factor, code):
            return _revoke(ledger, user, factor, "second_factor.removed")
    raise ForbiddenError(WRONG_CODE, "wrong_code")


def reset(service: Service, actor: Actor, name: str) -> None:
    """Remove the second factor of someone who has lost both the app and the recovery codes."""
    actor.require(Permission.MANAGE_USERS, None)
    if name == actor.name:
        raise ForbiddenError("Removing your own second factor takes a code. Without one, ask another admin.")
    with audited(service, INSTALLATION, actor) as ledger:
        refuse_impersonation(ledger, find_user(ledger.session, name))
        _revoke(ledger, *_with_factor(ledger, name), "second_factor.reset")


def _with_factor(ledger: Ledger, name: str) -> tuple[UserRow, SecondFactorRow]:
    user = find_user(ledger.session, name)
    if factor := _codes.factor_of(ledger.session, user.id):
        return user, factor
    raise ConflictError("This account has no second factor.")


def _revoke(ledger: Ledger, user: UserRow, factor: SecondFactorRow, action: str) -> None:
    factor.revoked_at = ledger.now
    end_other_sessions(ledger, user)
    CODES.forget(ledger.session, user.name)
    ledger.audit(action, {"user": user.name})
