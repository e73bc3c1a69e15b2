"""The seven roles, and whether each is blinded or unblinded."""

from enum import StrEnum


class Role(StrEnum):
    DATA_MANAGER = "data_manager"
    SPONSOR = "sponsor"
    ADMIN = "admin"
    STATISTICIAN = "statistician"
    DSMB = "dsmb"
    DSMB_CHAIR = "dsmb_chair"
    RANDOMISER = "randomiser"


BLINDED = frozenset({Role.DATA_MANAGER, Role.SPONSOR, Role.ADMIN})
READS_RESULTS = frozenset({Role.STATISTICIAN, Role.DSMB, Role.DSMB_CHAIR})
# The allocation probabilities tell how the arms are doing, so whoever holds the machine's token is not blinded.
UNBLINDED = READS_RESULTS | {Role.RANDOMISER}
