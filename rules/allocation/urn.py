"""Balanced, stratified randomisation: a mass-weighted urn, carried over to target shares that change.

An arm's deficit is the sum of its target shares w over past draws, less the patients that it got. The next patient is
drawn in proportion to max(4·w + deficit, 0). In a stratum, the deficit is the mean of the trial's and the stratum's.
"""

from collections import defaultdict
from collections.abc import Mapping

from rules.protocol import SITE, Protocol

# How many patients' worth of the target shares the urn holds. Less would balance more tightly, and be easier to guess.
MASS = 4

Stratum = tuple[str | float, ...]
_WHOLE_TRIAL: Stratum = ()


def stratum_of(protocol: Protocol, site: str | None, covariates: Mapping[str, float]) -> Stratum:
    """A patient's value of each stratifying factor. It is empty if the trial has none, or if the patient lacks one."""
    if missing_factors(protocol, site, covariates):
        return _WHOLE_TRIAL
    factors = protocol.randomisation.stratify_by
    return tuple(site.casefold() if site and name == SITE else covariates[name] for name in factors)


def missing_factors(protocol: Protocol, site: str | None, covariates: Mapping[str, float]) -> list[str]:
    known = {*covariates, SITE} if site else covariates.keys() - {SITE}
    return [name for name in protocol.randomisation.stratify_by if name not in known]


class Urn:
    """The deficits of a trial and of its strata. They follow from the past draws alone, in order."""

    def __init__(self) -> None:
        self._deficits: dict[Stratum, dict[str, float]] = defaultdict(dict)

    def probabilities(self, shares: Mapping[str, float], stratum: Stratum = _WHOLE_TRIAL) -> dict[str, float]:
        """The next patient's probabilities, given the target shares. An arm whose share is 0 gets exactly 0."""
        overall, own = (_among_open_arms(self._deficits.get(key, {}), shares) for key in (_WHOLE_TRIAL, stratum))
        mass = {arm: max(MASS * w + (overall.get(arm, 0) + own.get(arm, 0)) / 2, 0.0) for arm, w in shares.items()}
        total = sum(mass.values())
        return {arm: weight / total for arm, weight in mass.items()} if total else dict(shares)

    def record(self, shares: Mapping[str, float], arm: str, stratum: Stratum = _WHOLE_TRIAL) -> None:
        """Count a draw that was made under these target shares. One on an arm that had no share is left out."""
        if not shares.get(arm):
            return
        if not all(shares.get(name) for name in self._deficits[_WHOLE_TRIAL]):
            self._deficits |= {key: _among_open_arms(deficits, shares) for key, deficits in self._deficits.items()}
        for key in {_WHOLE_TRIAL, stratum}:
            deficits = self._deficits[key]
            deficits |= {name: deficits.get(name, 0.0) + w for name, w in shares.items() if w}
            deficits[arm] -= 1


def _among_open_arms(deficits: Mapping[str, float], shares: Mapping[str, float]) -> dict[str, float]:
    """An arm without a share takes its deficit with it. The rest are brought back to a sum of 0, in proportion to w."""
    kept = {arm: deficits.get(arm, 0.0) for arm, w in shares.items() if w}
    excess = sum(kept.values())
    return {arm: deficit - excess * shares[arm] for arm, deficit in kept.items()}
