"""Build a design study's request from the command line's files and names."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from app.problems import InvalidInputError, Problem
from app.simulation.design_request import DRAFT_TRIALS, FULL_TRIALS, DesignRequest
from app.simulation.sources import ICU_SET, calibration_scenarios, make_request
from rules.design.toxic import toxic_scenario
from rules.protocol import Protocol


def design_request(
    protocol: Protocol, alternatives: Sequence[str], nulls: Sequence[str], draft: bool, settings: Mapping[str, Any]
) -> tuple[DesignRequest, list[str]]:
    """Return the request, and notes on what its rewritten scenarios assume. A setting of None takes its default."""
    nulls = nulls or [ICU_SET]
    if ICU_SET not in nulls and not alternatives:
        raise InvalidInputError([Problem("is needed, since --null leaves out the icu set", column="--alternative")])
    null, alternative, notes = calibration_scenarios(protocol, nulls, alternatives)
    values = {"protocol": protocol, "alternative": alternative, "null": null, "draft": draft}
    values |= {"default_alternative": not alternatives, "trials": DRAFT_TRIALS if draft else FULL_TRIALS}
    request = make_request(DesignRequest, values | {key: value for key, value in settings.items() if value is not None})
    taken = {scenario.name for scenario in (*request.alternative, *request.null)}
    name = next(name for n in count(1) if (name := "toxic" + f"-{n}" * (n > 1)) not in taken)
    return request.model_copy(update={"toxic": toxic_scenario(protocol, request.alternative[0], name)}), notes
