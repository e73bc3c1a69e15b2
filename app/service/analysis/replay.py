"""Recomputing a past run from what it kept, to see whether the result is the same."""

import json
from itertools import islice
from typing import Any

from pydantic import BaseModel

from app.db.tables import ResultRow
from app.service._store.trial import writing
from app.service.access import Actor, Permission
from app.service.analysis.comparison import Comparer
from app.service.analysis.computing import compute
from app.service.analysis.runs import inputs_of
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import NotFoundError

_MOST_DIFFERENCES = 50


class Replay(BaseModel):
    """How a recomputed run compares with its stored result.

    `differences` lists the first 50, by their keys in the result. `software_changes` gives the old and the new version
    of each package that has changed, and of the processor.
    """

    trial_id: str
    analysis: int
    run_id: int
    matches: bool
    snapshot_intact: bool
    same_decisions: bool
    differences: list[str]
    software_changes: dict[str, tuple[str | None, str | None]]


def replay(service: Service, actor: Actor, trial_id: str, number: int, run_id: int | None = None) -> Replay:
    """Replay an analysis's present run, or the one named. It computes in this process, and stores no result."""
    actor.require(Permission.READ_PROVISIONAL, trial_id)
    with writing(service, actor, trial_id) as trial:
        analysis = trial.analysis(number)
        run_id = run_id or analysis.run_id or analysis.provisional_run_id
        run = trial.run(number, run_id) if run_id else None
        stored = trial.session.get(ResultRow, run.id) if run else None
        if run is None or stored is None or stored.content is None:
            raise NotFoundError("There is no finished run to replay.")
        inputs = inputs_of(service, trial, run)
        trial.audit("closed.read", {"what": "replay", "runs": [run.id]})
    again = compute(service.toolkit, inputs)
    then, now = json.loads(stored.content), json.loads(again.content)
    comparer = Comparer(inputs.protocol.regimens, sampled=then["engine"] == "nuts")
    differences = list(islice(comparer.differences(then, now), _MOST_DIFFERENCES))
    intact = sha256(inputs.snapshot) == run.input_digest
    versions = {
        name: (stored.versions.get(name), again.versions.get(name)) for name in stored.versions | again.versions
    }
    return Replay(
        trial_id=trial_id,
        analysis=number,
        run_id=run.id,
        matches=intact and not differences,
        snapshot_intact=intact,
        same_decisions=_decisions(then) == _decisions(now),
        differences=differences,
        software_changes={name: pair for name, pair in versions.items() if pair[0] != pair[1]},
    )


def _decisions(result: dict[str, Any]) -> object:
    return {name: arm.get("decision") for name, arm in result["arms"].items()}, result["add_arm"]
