"""Use cases for users and their roles. Nobody may hold both a blinded and an unblinded role in one trial."""

import re
from collections.abc import Sequence
from datetime import datetime

from pydantic import BaseModel
from sqlmodel import Session, col, select

from app.db.tables import GrantRow, TrialRow, UserRow
from app.service._store.ledger import Ledger, audited
from app.service._text import invalid, is_id, is_trial_id, one_line
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.service.errors import ConflictError, ForbiddenError, NotFoundError
from app.service.roles import BLINDED, READS_RESULTS, UNBLINDED, Role
from app.service.users._codes import factor_of
from app.service.users.credentials import find_user, live_tokens, password_hash
from app.service.users.unblinding import tell_of_role

_NAME = re.compile(r"\w([\w.@+' -]{0,78}[\w.])?")
_EMAIL = re.compile(r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]{1,64}@[A-Za-z0-9.-]{1,185}")


class Grant(BaseModel):
    """A role that a user holds, or once held. `trial_id` is null for all trials."""

    id: int
    role: Role
    trial_id: str | None
    granted_at: datetime
    revoked_at: datetime | None
    trial_is_registered: bool = True


class User(BaseModel):
    """An account. `warnings` name its roles in trials that are not registered, which may be typing errors."""

    name: str
    full_name: str
    email: str | None
    disabled: bool
    has_password: bool
    password_is_temporary: bool
    grants: list[Grant]
    has_second_factor: bool = False
    recovery_codes_left: int = 0
    warnings: list[str] = []


def create_user(
    service: Service,
    actor: Actor,
    name: str,
    full_name: str | None = None,
    email: str | None = None,
    password: str | None = None,
    roles: Sequence[tuple[Role, str | None]] = (),
) -> User:
    """Add a user. `full_name` appears in signatures. A password that an admin sets is temporary."""
    actor.require(Permission.MANAGE_USERS, None)
    if not _NAME.fullmatch(name):
        raise invalid(
            "name", "must be up to 80 letters, digits, spaces or . @ + ' - _ and start with a letter or digit"
        )
    user = UserRow(
        name=name,
        full_name=one_line(full_name or name, "full_name"),
        email=_checked_email(email),
        password_hash=None if password is None else password_hash(password),
        password_is_temporary=password is not None and not actor.is_operator,
        created_at=service.now(),
    )
    with audited(service, INSTALLATION, actor) as ledger:
        if name.casefold() in map(str.casefold, ledger.session.exec(select(UserRow.name))):
            raise ConflictError("That name is taken. A name is never reused, even in another case.", "name_taken")
        ledger.session.add(user)
        ledger.session.flush()
        ledger.audit("user.created", {"user": name, "full_name": user.full_name, "email": user.email})
        for role, trial_id in roles:
            _grant(ledger, user, role, trial_id)
        return _user(ledger.session, user)


def update_user(
    service: Service,
    actor: Actor,
    name: str,
    *,
    full_name: str | None = None,
    email: str | None = None,
    disabled: bool | None = None,
) -> User:
    """Change the details that are given. An empty email removes it. Disabling a user revokes their tokens."""
    actor.require(Permission.MANAGE_USERS, None)
    wanted: dict[str, object] = {} if disabled is None else {"disabled": disabled}
    wanted |= {} if full_name is None else {"full_name": one_line(full_name, "full_name")}
    wanted |= {} if email is None else {"email": _checked_email(email)}
    if disabled and name == actor.name:
        raise ConflictError("You cannot disable your own account.")
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, name)
        if new := {key: value for key, value in wanted.items() if getattr(user, key) != value}:
            ledger.audit("user.updated", {"user": name, "old": {key: getattr(user, key) for key in new}, "new": new})
            user.sqlmodel_update(new)
            for token in live_tokens(ledger, user) if disabled else ():
                token.revoked_at = ledger.now
        return _user(ledger.session, user)


def read_own_account(service: Service, actor: Actor) -> User:
    with service.database.reading() as session:
        return _user(session, find_user(session, actor.name))


def list_users(service: Service, actor: Actor) -> list[User]:
    """List every user. An admin of only some trials sees only the roles that apply in those trials."""
    actor.require_somewhere(Permission.MANAGE_USERS)
    with service.database.reading() as session:
        return [_as_seen_by(actor, _user(session, row)) for row in session.exec(select(UserRow).order_by(UserRow.name))]


def grant_role(service: Service, actor: Actor, name: str, role: Role, trial_id: str | None = None) -> User:
    """Grant a role in one trial, or in all."""
    actor.require(Permission.MANAGE_USERS, trial_id)
    if name == actor.name:
        raise ForbiddenError("Nobody grants a role to themselves. Ask another admin.", "firewall")
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, name)
        _grant(ledger, user, role, trial_id)
        return _as_seen_by(actor, _user(ledger.session, user))


def revoke_role(service: Service, actor: Actor, name: str, grant_id: int) -> User:
    actor.require_somewhere(Permission.MANAGE_USERS)
    with audited(service, INSTALLATION, actor) as ledger:
        user = find_user(ledger.session, name)
        grant = ledger.session.get(GrantRow, grant_id) if is_id(grant_id) else None
        if grant is None or grant.user_id != user.id:
            raise NotFoundError("This user has no such grant.")
        actor.require(Permission.MANAGE_USERS, grant.trial_id)
        if grant.revoked_at is None:
            grant.revoked_at = ledger.now
            ledger.audit("role.revoked", {"user": name, "role": grant.role, "trial_id": grant.trial_id})
        return _as_seen_by(actor, _user(ledger.session, user))


def _grant(ledger: Ledger, user: UserRow, role: Role, trial_id: str | None) -> None:
    if trial_id is not None and not is_trial_id(trial_id):
        raise invalid("trial_id", "is not the id of any possible trial")
    grants = _grants(ledger.session, user)
    if any((held.role, held.trial_id, held.revoked_at) == (role, trial_id, None) for held in grants):
        return
    for held in grants:
        if None not in (held.trial_id, trial_id) and held.trial_id != trial_id:
            continue
        where = f"in {held.trial_id or 'all trials'}"
        if role in BLINDED and held.role in UNBLINDED:
            raise ConflictError(f"{user.name} has been unblinded {where}, as {held.role}, for good.", "firewall")
        if role in UNBLINDED and held.role in BLINDED and held.revoked_at is None:
            raise ConflictError(f"{user.name} holds the blinded role {held.role} {where}. Revoke it first.", "firewall")
    # An admin who issued a token has seen it, so it must not come to open closed results.
    seen_by_admin = [token for token in live_tokens(ledger, user) if token.issued_by_admin and role in READS_RESULTS]
    for token in seen_by_admin:
        token.revoked_at = ledger.now
    tell_of_role(ledger, user, role, trial_id)
    ledger.session.add(GrantRow(user_id=user.id, role=role, trial_id=trial_id, granted_at=ledger.now))
    revoked = [token.id for token in seen_by_admin]
    ledger.audit("role.granted", {"user": user.name, "role": role, "trial_id": trial_id, "tokens_revoked": revoked})


def _grants(session: Session, user: UserRow) -> Sequence[GrantRow]:
    return session.exec(select(GrantRow).filter_by(user_id=user.id).order_by(col(GrantRow.id))).all()


def _user(session: Session, row: UserRow) -> User:
    factor = factor_of(session, row.id)
    grants = [Grant.model_validate(grant, from_attributes=True) for grant in _grants(session, row)]
    for grant in grants:
        grant.trial_is_registered = not grant.trial_id or session.get(TrialRow, grant.trial_id) is not None
    return User(
        name=row.name,
        full_name=row.full_name,
        email=row.email,
        disabled=row.disabled,
        has_password=row.password_hash is not None,
        password_is_temporary=row.password_is_temporary,
        grants=grants,
        has_second_factor=factor is not None,
        recovery_codes_left=len(factor.recovery_digests) if factor else 0,
        warnings=_warnings(grants),
    )


def _warnings(grants: Sequence[Grant]) -> list[str]:
    unknown = dict.fromkeys(g.trial_id for g in grants if not (g.trial_is_registered or g.revoked_at))
    return [
        f"No trial is registered as {trial_id}, so a role there opens nothing yet. Check its spelling and its case."
        for trial_id in unknown
    ]


def _as_seen_by(actor: Actor, user: User) -> User:
    grants = [g for g in user.grants if g.trial_id is None or actor.may(Permission.MANAGE_USERS, g.trial_id)]
    return user.model_copy(update={"grants": grants, "warnings": _warnings(grants)})


def _checked_email(email: str | None) -> str | None:
    if email and not _EMAIL.fullmatch(email):
        raise invalid("email", "must be one address, such as name@example.org")
    return email or None
