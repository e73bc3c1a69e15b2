"""Recomputing a past run from what it kept, to see whether the result is the same."""

import json
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pydantic import BaseModel

from app.db.tables import ResultRow
from app.service._store.trial import writing
from app.service.access import Actor, Permission
from app.service.analysis.computing import compute
from app.service.analysis.runs import inputs_of
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import NotFoundError

# Another processor may add in another order. Anything that could move a printed digit is far above this.
_RELATIVE_TOLERANCE = 1e-9
_MOST_DIFFERENCES = 50


class Replay(BaseModel):
    """How a recomputed run compares with its stored result.

    `differences` lists the first 50, by their keys in the result. `software_changes` gives the old and the new version
    of each package that has changed.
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
    if "alerts" not in then:
        # Version 1.0.0 raised no alerts, and they now head the warnings and take the place of some.
        then.pop("warnings", None)
    differences = list(islice(_differences(then, now, "result"), _MOST_DIFFERENCES))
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


def _differences(then: Any, now: Any, key: str) -> Iterator[str]:
    """List where two results differ. A key or a named row that only a later release writes is ignored."""
    if key.endswith(".sensitivity") and isinstance(now, list):
        now = [row for row in now if row["name"] in {earlier["name"] for earlier in then}]
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then:
            yield from _differences(then[name], now.get(name), f"{key}.{name}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from _differences(*pair, f"{key}.{index}")
    elif isinstance(then, float) and isinstance(now, float):
        if not math.isclose(then, now, rel_tol=_RELATIVE_TOLERANCE, abs_tol=1e-12):
            yield f"{key}: {then!r} then, {now!r} now"
    elif then != now:
        yield f"{key}: {then!r:.200} then, {now!r:.200} now"
