"""Authentication: tokens, passwords and logins."""

import secrets
from datetime import datetime, timedelta
from functools import cache
from typing import Literal

from pwdlib import PasswordHash
from pydantic import BaseModel
from sqlalchemy import Executable, bindparam
from sqlalchemy import select as select_columns
from sqlmodel import Session, col, select

from app.db.tables import GrantRow, ReleaseRow, TokenRow, UserRow
from app.service._store.ledger import Ledger, audited
from app.service._text import invalid, is_id, is_storable, one_line
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION, sha256
from app.service.core import Service
from app.service.errors import ForbiddenError, NotFoundError, UnauthenticatedError
from app.service.roles import READS_RESULTS, Role
from app.service.users import _codes
from app.service.users._attempts import CODES, PASSWORDS
from app.service.users.unblinding import tell_of_credential

DEFAULT_TOKEN_DAYS = 365
LONGEST_TOKEN_DAYS = 3 * 366
SHORTEST_PASSWORD = 12
LONGEST_PASSWORD = 1024
WRONG_CODE = "The code is wrong, or has been used. Wait for your app's next one."
_NEED_A_SECOND_FACTOR = READS_RESULTS | {Role.ADMIN}
_ANONYMOUS = Actor("unknown:user", "Unknown")

_HOLDER: Executable = (
    select_columns(
        col(TokenRow.id).label("token_id"),
        col(TokenRow.kind),
        col(TokenRow.expires_at),
        col(TokenRow.user_id),
        col(UserRow.name),
        col(UserRow.full_name),
        col(UserRow.password_is_temporary),
        col(GrantRow.role),
        col(GrantRow.trial_id),
    )
    .join_from(TokenRow, UserRow)
    .outerjoin(GrantRow, (col(GrantRow.user_id) == UserRow.id) & col(GrantRow.revoked_at).is_(None))
    .where(col(TokenRow.digest) == bindparam("digest"), col(TokenRow.revoked_at).is_(None), ~col(UserRow.disabled))
)


class Token(BaseModel):
    id: int
    kind: Literal["api", "session"]
    label: str
    created_at: datetime
    expires_at: datetime
    revoked_at: datetime | None


class IssuedToken(Token):
    """A new token with its secret, `token`, which is shown only once. The service keeps only its hash."""

    token: str


def authenticate(service: Service, token: str) -> Actor:
    """Return the user who holds this token, with their present roles."""
    with service.database.connect() as connection:
        rows = connection.execute(_HOLDER, {"digest": sha256(token)}).all()
    if not rows or rows[0].expires_at <= service.now():
        raise UnauthenticatedError("The token is unknown, expired or revoked.")
    holder, roles = rows[0], {row.role for row in rows}
    released, needs_second_factor = frozenset[str](), False
    # A randomiser's API token is a machine's, and asks for nothing more, so that reading the allocation stays quick.
    if holder.kind == "session" or roles != {Role.RANDOMISER}:
        with service.database.reading() as session:
            released = frozenset(session.exec(select(ReleaseRow.trial_id)))
            if service.settings.require_second_factor:
                needs_second_factor = _lacks_second_factor(session, holder.user_id, holder.kind, roles)
    return Actor(
        holder.name,
        holder.full_name,
        holder.user_id,
        frozenset((Role(row.role), row.trial_id) for row in rows if row.role),
        holder.token_id,
        must_change_password=holder.password_is_temporary and holder.kind == "session",
        needs_second_factor=needs_second_factor,
        released=released,
    )


def _lacks_second_factor(session: Session, user_id: int, token_kind: str, roles: set[str]) -> bool:
    """Whether an unblinded person or an admin has come without a second factor. An API token is only one factor.

    Confirming a factor ends its owner's other sessions, so every live session of theirs has given a code.
    """
    if token_kind != "session":
        return bool(roles & _NEED_A_SECOND_FACTOR)
    return bool(roles & {*_NEED_A_SECOND_FACTOR, Role.RANDOMISER}) and not _codes.factor_of(session, user_id)


def log_in(service: Service, name: str, password: str, code: str | None = None) -> IssuedToken:
    """Check a password, and the code of a user who has a second factor, and issue a token for `login_hours`."""
    refusal = UnauthenticatedError("The name or the password is wrong.", "wrong_password")
    checked = _check_password(service, name, password, "login")
    if checked:
        with audited(service, INSTALLATION, Actor(checked.name, checked.full_name, checked.id)) as ledger:
            user = find_user(ledger.session, name)
            if user.password_hash == checked.password_hash and not user.disabled:
                factor = _codes.factor_of(ledger.session, user.id)
                if factor and not code:
                    raise UnauthenticatedError("Give the code from your authenticator app as well.", "code_required")
                if not factor or _codes.use_code(ledger, user, factor, code or ""):
                    token = _issue(ledger, user, "session", "login", timedelta(hours=service.settings.login_hours))
                    ledger.audit("login.succeeded", {"token_id": token.id})
                    return token
                refusal = UnauthenticatedError(WRONG_CODE, "wrong_code")
    raise refusal


def log_out(service: Service, actor: Actor) -> None:
    """Revoke the token that the actor came with."""
    revoke_token(service, actor, actor.name, actor.token_id or 0)


def confirm_password(service: Service, actor: Actor, password: str, purpose: str = "signature") -> None:
    """Check the password again, as an electronic signature requires. Attempts are throttled together with logins."""
    user = _check_password(service, actor.name, password, purpose)
    if user is None:
        raise ForbiddenError("The password is wrong, or this account has none yet.", "wrong_password")
    if user.password_is_temporary:
        raise ForbiddenError("Your password is temporary. Change it first.", "password_change_required")


def change_password(service: Service, actor: Actor, new_password: str, current_password: str | None) -> None:
    """Set one's own password, which takes the present one if there is one. Other sessions end."""
    digest = password_hash(new_password)
    with service.database.reading() as session:
        before = find_user(session, actor.name).password_hash
    if before and not _check_password(service, actor.name, current_password or "", "password change"):
        raise ForbiddenError("The current password is wrong.", "wrong_password")
    if new_password == current_password:
        raise invalid("new_password", "must differ from the current one")
    with audited(service, INSTALLATION, actor) as ledger:
        _set_password(ledger, find_user(ledger.session, actor.name), digest, temporary=False)


def reset_password(service: Service, actor: Actor, name: str, password: str) -> None:
    """Set someone else's password. One that an admin sets is temporary: it can only be used to choose another."""
    actor.require(Permission.MANAGE_USERS, None)
    digest = password_hash(password)
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, name)
        refuse_impersonation(ledger, user)
        _set_password(ledger, user, digest, temporary=not actor.is_operator)
        tell_of_credential(ledger, user, "password")


def issue_token(
    service: Service, actor: Actor, name: str, label: str = "api", days: float = DEFAULT_TOKEN_DAYS
) -> IssuedToken:
    actor.require(Permission.MANAGE_USERS, None)
    label = one_line(label, "label")
    check_token_life(days)
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, name)
        refuse_impersonation(ledger, user)
        token = _issue(ledger, user, "api", label, timedelta(days=days))
        ledger.audit("token.issued", {"user": name, "token_id": token.id, "expires_at": token.expires_at})
        tell_of_credential(ledger, user, "token")
        return token


def check_token_life(days: float) -> None:
    if not 0 < days <= LONGEST_TOKEN_DAYS:
        raise invalid("days", f"must be above 0 and at most {LONGEST_TOKEN_DAYS}")


def list_tokens(service: Service, actor: Actor, name: str) -> list[Token]:
    """One's own tokens, or anyone's for an admin."""
    _require_owner_or_admin(actor, name)
    with service.database.reading() as session:
        rows = session.exec(select(TokenRow).filter_by(user_id=find_user(session, name).id).order_by(col(TokenRow.id)))
        return [Token.model_validate(row, from_attributes=True) for row in rows]


def revoke_token(service: Service, actor: Actor, name: str, token_id: int) -> None:
    _require_owner_or_admin(actor, name)
    with audited(service, INSTALLATION, actor) as ledger:
        token = ledger.session.get(TokenRow, token_id) if is_id(token_id) else None
        if token is None or token.user_id != find_user(ledger.session, name).id:
            raise NotFoundError("This user has no such token.")
        if token.revoked_at is None:
            token.revoked_at = ledger.now
            ledger.audit("token.revoked", {"user": name, "token_id": token_id})


def find_user(session: Session, name: str) -> UserRow:
    if user := _user_named(session, name):
        return user
    raise NotFoundError("There is no such user.")


def live_tokens(ledger: Ledger, user: UserRow) -> list[TokenRow]:
    query = select(TokenRow).filter_by(user_id=user.id, revoked_at=None).where(TokenRow.expires_at > ledger.now)
    return list(ledger.session.exec(query))


def end_other_sessions(ledger: Ledger, user: UserRow) -> None:
    for token in live_tokens(ledger, user):
        if token.kind == "session" and token.id != ledger.actor.token_id:
            token.revoked_at = ledger.now


def password_hash(password: str) -> str:
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD or not is_storable(password):
        raise invalid("password", f"must be text of {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters")
    return _hasher().hash(password)


@cache
def _hasher() -> PasswordHash:
    return PasswordHash.recommended()


@cache
def _decoy_hash() -> str:
    return _hasher().hash(secrets.token_hex())


def _user_named(session: Session, name: str) -> UserRow | None:
    return session.exec(select(UserRow).filter_by(name=name)).first() if is_storable(name) else None


def _require_owner_or_admin(actor: Actor, name: str) -> None:
    if actor.name != name:
        actor.require(Permission.MANAGE_USERS, None)


def refuse_impersonation(ledger: Ledger, user: UserRow) -> None:
    """Refuse to let an admin, who is blinded, set a credential of anyone who reads or signs results."""
    roles = ledger.session.exec(select(GrantRow.role).where(GrantRow.user_id == user.id))
    if not ledger.actor.is_operator and READS_RESULTS.intersection(roles):
        raise ForbiddenError(
            "An admin cannot set the credentials of a statistician or a DSMB member. "
            "The server's operator can, with `prop user`.",
            "firewall",
        )


def _issue(ledger: Ledger, user: UserRow, kind: str, label: str, life: timedelta) -> IssuedToken:
    secret = f"prop_{secrets.token_urlsafe(32)}"
    row = TokenRow(
        user_id=user.id,
        digest=sha256(secret),
        kind=kind,
        label=label,
        issued_by_admin=ledger.actor.user_id not in (None, user.id),
        created_at=ledger.now,
        expires_at=ledger.now + life,
    )
    ledger.session.add(row)
    ledger.session.flush()
    return IssuedToken(**dict(Token.model_validate(row, from_attributes=True)), token=secret)


def _set_password(ledger: Ledger, user: UserRow, digest: str, *, temporary: bool) -> None:
    user.password_hash, user.password_is_temporary = digest, temporary
    end_other_sessions(ledger, user)
    PASSWORDS.forget(ledger.session, user.name)
    if user.id != ledger.actor.user_id:  # or else whoever stole the password could buy more guesses at the code
        CODES.forget(ledger.session, user.name)
    ledger.audit("password.set", {"user": user.name, "temporary": temporary})


def _check_password(service: Service, name: str, password: str, purpose: str) -> UserRow | None:
    """Return the user if the password is right.

    An unknown name takes as long and is throttled in the same way, so that neither reveals which names exist.
    """
    with service.database.writing(INSTALLATION) as session:
        PASSWORDS.count(session, name, service.now())
        user = _user_named(session, name)
    stored = user.password_hash if user and not user.disabled else None
    matches = _hasher().verify(password.encode(errors="surrogatepass"), stored or _decoy_hash())
    with audited(service, INSTALLATION, Actor(user.name, user.full_name) if user else _ANONYMOUS) as ledger:
        if stored and matches:
            PASSWORDS.forget(ledger.session, name)
            return user
        ledger.audit("login.failed", {"purpose": purpose})
    return None
