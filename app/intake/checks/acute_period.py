"""Says how long "acute" is under a protocol, since merely listing a regimen can change it."""

from collections.abc import Iterator

from app.problems import Problem
from rules.protocol import Protocol


def acute_period(protocol: Protocol) -> str:
    """Describe the first toxicity interval, and what sets it, in one sentence."""
    edges_h = protocol.toxicity_edges_h
    if len(edges_h) == 2:
        cause = "which is all of follow-up"
    elif protocol.toxicity.intervals_h:
        cause = "as toxicity.intervals_h says"
    else:
        name = next(name for name, regimen in protocol.regimens.items() if regimen.at_h[1:2] == edges_h[1:2])
        cause = f"the time of the second dose of {name}; toxicity.intervals_h can set another"
    return f"Acute toxicity is that within {edges_h[1]:g} h of the first dose, {cause}."


def acute_period_warnings(protocol: Protocol) -> Iterator[Problem]:
    toxicity = protocol.toxicity
    if len(protocol.toxicity_edges_h) == 2 and not toxicity.intervals_h:
        cause = (
            f"is not given and no regimen has a second dose within follow-up, so acute toxicity covers all "
            f"{toxicity.follow_up_h:g} h, and acute_limit ({toxicity.acute_limit:g}) applies to all of it; to judge "
            f"early toxicity apart, give intervals_h such as [0, {min(24, toxicity.follow_up_h / 2):g}]"
        )
        yield Problem(cause, "protocol.yaml", column="toxicity.intervals_h", severity="warning")


def acute_period_notes(protocol: Protocol) -> list[str]:
    """Return the same warnings as sentences, for results that are not about a folder."""
    return [f"The protocol's {problem.column} {problem.message}." for problem in acute_period_warnings(protocol)]
