"""Tells a trial's chair who can see behind the firewall: by email at each grant or credential, and in a list."""

import json
from datetime import datetime
from typing import Literal

from pydantic import BaseModel
from sqlmodel import col, or_, select

from app.db.tables import AuditRow, GrantRow, TokenRow, UserRow
from app.service._store.ledger import Ledger
from app.service._store.notices import send
from app.service._store.trial import reading
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.service.roles import UNBLINDED, Role

_CHAIR = (Role.DSMB_CHAIR,)


class Unblinding(BaseModel):
    """An unblinded role, a token of its holder, or a password that someone else set for them.

    `ended_at` is when the role or the token was revoked, or expires.
    """

    kind: Literal["role", "token", "password"]
    user_name: str
    full_name: str
    role: Role
    at: datetime
    ended_at: datetime | None


def list_unblindings(service: Service, actor: Actor, trial_id: str) -> list[Unblinding]:
    """Every unblinded role that ever applied in this trial, and its holder's credentials, the newest first."""
    actor.require(Permission.READ_UNBLINDINGS, trial_id)
    query = select(GrantRow, UserRow).join(UserRow).where(col(GrantRow.role).in_(UNBLINDED))
    query = query.where(or_(GrantRow.trial_id == trial_id, col(GrantRow.trial_id).is_(None)))
    found = []
    with reading(service, trial_id) as trial:
        entries = trial.session.exec(select(AuditRow).filter_by(chain=INSTALLATION, action="password.set"))
        resets = [(name, entry.at) for entry in entries if (name := json.loads(entry.details)["user"]) != entry.actor]
        for grant, user in trial.session.exec(query.order_by(col(GrantRow.id))).all():
            who = {"user_name": user.name, "full_name": user.full_name, "role": grant.role}
            found.append(Unblinding(kind="role", **who, at=grant.granted_at, ended_at=grant.revoked_at))
            for name, at in resets:
                if name == user.name and grant.granted_at <= at <= (grant.revoked_at or at):
                    found.append(Unblinding(kind="password", **who, at=at, ended_at=grant.revoked_at))
            for token in trial.session.exec(select(TokenRow).filter_by(user_id=user.id, kind="api")):
                ended_at = min(filter(None, (token.expires_at, token.revoked_at, grant.revoked_at)))
                if ended_at >= max(token.created_at, grant.granted_at):
                    found.append(Unblinding(kind="token", **who, at=token.created_at, ended_at=ended_at))
    return sorted(found, key=lambda each: each.at, reverse=True)


def tell_of_role(ledger: Ledger, user: UserRow, role: Role, trial_id: str | None) -> None:
    if role in UNBLINDED:
        send(ledger, trial_id, _CHAIR, f"{ledger.actor.name} has granted {user.name} the unblinded role {role}")


def tell_of_credential(ledger: Ledger, user: UserRow, kind: Literal["token", "password"]) -> None:
    """Whoever sets another's password can log in as them, so the chair hears of that as of a token."""
    query = select(GrantRow.trial_id).filter_by(user_id=user.id, revoked_at=None)
    scopes = set(ledger.session.exec(query.where(col(GrantRow.role).in_(UNBLINDED))))
    for trial_id in [None] if None in scopes else scopes:
        send(ledger, trial_id, _CHAIR, f"{ledger.actor.name} has issued a {kind} to {user.name}, who is unblinded")
