"""Response-adaptive randomisation (RAR): an arm's share is proportional to P(best) ** (n / 2N).

n patients were enrolled at the last interim, and N is the maximum. With K open arms, control keeps 1 / (K + 1),
unless the protocol sets its share.
"""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate

from rules.arms import ArmHistory, Ranking
from rules.protocol import CONTROL, Protocol
from rules.schedule import enrolment_has_ended, maximum_enrolment


def allocate(
    protocol: Protocol, history: ArmHistory, enrolled_by_arm: Mapping[str, int], on_hold: Collection[str] = ()
) -> dict[str, float]:
    """Return the next patient's target shares, or nothing once enrolment has ended.

    Simple randomisation draws from these, and balanced randomisation passes them through an `Urn`.
    Arms `on_hold` (suspended, or added but not yet active) take nobody, and the rest are allocated without them.
    Call it for each patient, since catch-up ends between interims.
    """
    arms = [arm for arm in history.open_arms if arm not in on_hold]
    if not arms or enrolment_has_ended(protocol, history, sum(enrolled_by_arm.values())):
        return {}
    control_share = protocol.enrolment.control_share or 1 / (len(arms) + 1)
    if protocol.enrolment.allocation == "fixed" or history.adaptation is None:
        each = (1 - control_share) / len(arms) if protocol.enrolment.control_share else control_share
        return {CONTROL: control_share} | dict.fromkeys(arms, each)

    rankings = history.adaptation.rankings
    exponent = history.adaptation.enrolled / (2 * maximum_enrolment(protocol, history))
    scores = _normalised({arm: p**exponent for arm, p in probability_best(rankings, arms).items()})
    catching_up = [
        arm
        for arm in history.added_arms(protocol)
        if arm in arms and enrolled_by_arm.get(arm, 0) < protocol.enrolment.minimum_per_arm
    ]
    shares = _with_catch_up(scores, catching_up, 1 - control_share)
    return {CONTROL: control_share} | _with_least_share(shares, protocol.enrolment.least_share)


def pick_arm(probabilities: Mapping[str, float], level: float) -> str:
    """The arm on which a uniform number in [0, 1) falls. An arm with probability 0 is never picked."""
    possible = {arm: p for arm, p in probabilities.items() if p > 0}
    bounds = list(accumulate(possible.values()))
    return list(possible)[min(bisect_right(bounds, level * bounds[-1]), len(bounds) - 1)]


def probability_best(rankings: Sequence[Ranking], arms: Sequence[str]) -> dict[str, float]:
    """P(best) is each arm's posterior probability of being the most effective of `arms`."""
    best = dict.fromkeys(arms, 0.0)
    for ranking in rankings:
        if winner := next((arm for arm in ranking.order if arm in best), None):
            best[winner] += ranking.probability
    return best


def _normalised(weights: Mapping[str, float], total: float = 1.0) -> dict[str, float]:
    """Scale to `total`. Weights that are all zero prefer nothing, so they share equally."""
    weight_sum = sum(weights.values())
    return {arm: total * (w / weight_sum if weight_sum else 1 / len(weights)) for arm, w in weights.items()}


def _with_catch_up(scores: Mapping[str, float], catching_up: Sequence[str], available: float) -> dict[str, float]:
    """An added arm gets at least 1 / K of the patients, where there is room, until it reaches the minimum size."""
    boosted = {arm: min(max(scores[arm], 1 / len(scores)), available) for arm in catching_up}
    others = {arm: score for arm, score in scores.items() if arm not in boosted}
    if sum(boosted.values()) > available or not others:
        boosted = _normalised(boosted, available)
    shares = boosted | _normalised(others, max(available - sum(boosted.values()), 0.0))
    return {arm: shares[arm] for arm in scores}


def _with_least_share(shares: Mapping[str, float], least: float) -> dict[str, float]:
    """Raise small shares to `least`, at the others' expense in proportion. Control keeps its share."""
    total = sum(shares.values())
    least = min(least, total / len(shares))
    raised: dict[str, float] = {}
    rest = dict(shares)
    while short := [arm for arm, share in rest.items() if share < least]:
        raised |= dict.fromkeys(short, least)
        rest = _normalised({arm: s for arm, s in rest.items() if arm not in raised}, total - least * len(raised))
    return {arm: (raised | rest)[arm] for arm in shares}
