"""Reads the beliefs that `prop priors` takes, such as "75% by day 28 (60% to 85%)" or "10% on high (ess 5)"."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from pydantic import ValidationError

from app.problems import InvalidInputError, Problem
from rules.design.beliefs import Beliefs
from rules.design.elicitation import SolvedPriors, solve_priors
from rules.protocol import Protocol

_NUMBER = r"(?:\d{1,9}(?:\.\d{1,9})?|\.\d{1,9})"
_SHARE = rf"[-+]?{_NUMBER}(?: ?%| points?)?"
_HOW_SURE = (
    rf"ess (?P<ess>{_NUMBER})|(?P<lower>{_SHARE}) to (?P<upper>{_SHARE})"
    rf"|at least (?P<at_least>{_SHARE})|at most (?P<at_most>{_SHARE})"
)
_BELIEF = re.compile(
    rf"(?:about )?(?P<value>{_SHARE})(?: by (?:day (?P<day>{_NUMBER})|(?P<hours>{_NUMBER}) ?h))?"
    rf"(?: on (?P<regimen>.+?))?(?: \((?:{_HOW_SURE})\))?",
    re.IGNORECASE,
)
_FORMS = (
    'write a share such as 10%, then "by day 28" or "on REGIMEN" if needed, and then perhaps "(5% to 20%)", '
    '"(at most 20%)", "(at least 5%)" or "(ess 4)"'
)
_ON_CONTROL = ("control_discharge", "icu_deaths")


def solve_stated(protocol: Protocol, texts: Mapping[str, str]) -> SolvedPriors:
    """Solve the priors for the text of each option. Each error names its option."""
    beliefs, problems = {}, []
    for key, text in texts.items():
        try:
            beliefs[key] = _read(key, text)
        except ValueError as error:
            problems.append(Problem(str(error), column=option(key), value=text))
    if problems:
        raise InvalidInputError(problems)
    try:
        return solve_priors(protocol, Beliefs.model_validate(beliefs))
    except ValidationError as invalid:
        for detail in invalid.errors():
            key, *parts = map(str, detail["loc"])
            cause = detail["msg"].replace("Input should", "must")
            problems.append(Problem(": ".join([*parts, cause]), column=f'{option(key)} "{texts[key]}"'))
        raise InvalidInputError(problems) from None


def option(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _read(key: str, text: str) -> dict[str, Any]:
    if not (found := _BELIEF.fullmatch(text.strip())):
        raise ValueError(f"is not understood; {_FORMS}")
    shares = {
        "value": found["value"],
        "lower": found["lower"] or found["at_least"],
        "upper": found["upper"] or found["at_most"],
    }
    shares = {name: share.lower() for name, share in shares.items() if share}
    in_percent = {share.endswith(("%", "point", "points")) for share in shares.values()}
    numbers = {name: Decimal(share.rstrip("% points")) for name, share in shares.items()}
    if False in in_percent and (True in in_percent or any(abs(number) > 1 for number in numbers.values())):
        raise ValueError("needs a % after each share, or else every share as a fraction from 0 to 1")
    belief: dict[str, Any] = {name: float(n / 100 if True in in_percent else n) for name, n in numbers.items()}
    if found["ess"]:
        belief["ess"] = float(found["ess"])
    if found["day"] or found["hours"]:
        if key not in _ON_CONTROL:
            raise ValueError("takes no time: the protocol's intervals and follow-up set it")
        belief["within_h"] = 24 * float(found["day"]) if found["day"] else float(found["hours"])
    if found["regimen"]:
        if key in _ON_CONTROL:
            raise ValueError("is about control, and takes no regimen")
        belief["regimen"] = found["regimen"]
    return belief
