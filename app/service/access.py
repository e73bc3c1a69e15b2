"""Role-based access control: one table of permissions, which the use cases and the routes both read."""

import getpass
from dataclasses import dataclass
from enum import Enum

from app.service.errors import ForbiddenError
from app.service.roles import READS_RESULTS, Role


class Permission(Enum):
    """An action that needs a role. Each member has its description, which fits after "may", and the roles allowed."""

    REGISTER = "register a protocol", Role.SPONSOR, Role.STATISTICIAN
    AMEND = "amend the protocol once a patient is in", Role.SPONSOR
    READ_TRIAL = "read the trial", *(role for role in Role if role is not Role.ADMIN)
    WRITE_RECORDS = "enter data", Role.DATA_MANAGER
    READ_RECORDS = "read patients' records", Role.DATA_MANAGER, *READS_RESULTS
    LOCK = "lock the data", Role.DATA_MANAGER
    READ_RESULTS = "read closed results", *READS_RESULTS
    READ_PROVISIONAL = "read provisional results", Role.STATISTICIAN
    READ_OPEN_REPORT = "read the open report", Role.SPONSOR, Role.DATA_MANAGER, *READS_RESULTS
    READ_LETTER = "read the chair's letter", Role.SPONSOR, *READS_RESULTS
    ORDER_SAFETY_REVIEW = "order a safety review", Role.STATISTICIAN, Role.DSMB_CHAIR
    SIGN = "sign", Role.STATISTICIAN, Role.DSMB_CHAIR
    REISSUE = "reissue an analysis", Role.STATISTICIAN
    ADOPT = "adopt or overrule recommendations", Role.DSMB_CHAIR
    RULE_ON_SAFETY = "lift a suspension or rule on an arm's treatment", Role.DSMB_CHAIR
    APPROVE_AMENDMENT = "approve or refuse an amendment", Role.DSMB_CHAIR
    READ_ORDERS = "read notices and the chair's orders", Role.SPONSOR, Role.DATA_MANAGER, *READS_RESULTS
    HALT = "pause or end enrolment, or close an arm", Role.DSMB_CHAIR, Role.SPONSOR
    ACTIVATE_ARM = "activate an added arm", Role.SPONSOR
    RELEASE = "release the results", Role.DSMB_CHAIR
    READ_UNBLINDINGS = "see who is unblinded", *READS_RESULTS
    READ_ALLOCATION = "read the allocation", Role.RANDOMISER, *READS_RESULTS
    RANDOMISE = "randomise", Role.RANDOMISER
    READ_AUDIT = "read the audit trail", Role.SPONSOR, Role.DATA_MANAGER, *READS_RESULTS
    SIMULATE = "run simulations", Role.STATISTICIAN
    MANAGE_USERS = "manage users", Role.ADMIN

    def __init__(self, words: str, *roles: Role) -> None:
        self.words = words
        self.roles = frozenset(roles)


# What the sponsor gains in a trial whose results the chair has released.
_RELEASED = frozenset({Permission.READ_RESULTS, Permission.READ_ALLOCATION})


@dataclass(frozen=True)
class Actor:
    """The user, operator or worker who calls a use case. `grants` are (role, trial), with None for all trials.

    The operator is someone at the server's command line. They can reach the database itself, so no role limits them.
    `released` names the trials whose results the chair has released to the sponsor.
    """

    name: str
    full_name: str
    user_id: int | None = None
    grants: frozenset[tuple[Role, str | None]] = frozenset()
    token_id: int | None = None
    must_change_password: bool = False
    is_operator: bool = False
    needs_second_factor: bool = False
    released: frozenset[str] = frozenset()

    @classmethod
    def operator(cls) -> "Actor":
        try:
            account = getpass.getuser()
        except (KeyError, OSError):  # a container's user may have no name
            account = "unknown"
        return cls(f"operator:{account}", "Operator", is_operator=True)

    def roles(self, trial_id: str | None) -> frozenset[Role]:
        """The roles held in a trial. None asks for those held in all trials."""
        if self.must_change_password or self.needs_second_factor:
            return frozenset()
        return frozenset(role for role, scope in self.grants if scope is None or scope == trial_id)

    def may(self, permission: Permission, trial_id: str | None) -> bool:
        allowed = permission.roles
        if trial_id in self.released and permission in _RELEASED:
            allowed |= {Role.SPONSOR}
        return self.is_operator or bool(self.roles(trial_id) & allowed)

    def may_somewhere(self, permission: Permission) -> bool:
        """Whether the actor holds the permission in at least one trial."""
        return any(self.may(permission, scope) for scope in (None, *(scope for _, scope in self.grants)))

    def require(self, permission: Permission, trial_id: str | None) -> None:
        if not self.may(permission, trial_id):
            raise self._refusal(permission, " in all trials" if trial_id is None else " in this trial")

    def require_somewhere(self, permission: Permission) -> None:
        """Refuse an actor who holds the permission in no trial. It guards actions that concern no single trial."""
        if not self.may_somewhere(permission):
            raise self._refusal(permission, "")

    def _refusal(self, permission: Permission, where: str) -> ForbiddenError:
        if self.must_change_password:
            return ForbiddenError("Your password is temporary. Change it first.", "password_change_required")
        if self.needs_second_factor:
            cause = "Your role needs a second factor. Set one up, and log in with your password and its code."
            return ForbiddenError(cause, "second_factor_required")
        return ForbiddenError(f"Only {' or '.join(sorted(permission.roles))}{where} may {permission.words}.")


# The author of what the service does by itself. No user's name can hold a colon.
SYSTEM = Actor("service:worker", "The service")
