"""Write `trials.csv`, which has a row for each simulated trial. Probabilities run from 0 to 1."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

from app.intake.files.safe_csv import write_csv
from app.simulation.store import write_file
from models.distributions import Summary
from rules.protocol import CONTROL, Protocol
from rules.simulation.operating_characteristics import possible_arms
from rules.simulation.trial_result import QUANTITIES, TrialResult

_OF_TRIAL = ("enrolled", "duration_days", "analyses", "unconverged_fits", "pd_model_weight")
_COUNTS = ("n", "toxicities", "discharges", "deaths", "icu_deaths")
_OF_REGIMEN = ("decision", "decided_at", "p_superior", "warned")
_OF_CONTROL = ("efficacy", "mortality")
_ROWS_AT_ONCE = 500


def write_trials_csv(path: Path, protocol: Protocol, parameters: Sequence[str], trials: Iterable[TrialResult]) -> None:
    """Write the table. CPU time is left out, so the same settings always give the same bytes."""
    arms = (CONTROL, *possible_arms(protocol))

    def cells(trial: TrialResult) -> Iterator[tuple[str, object]]:
        yield from _cells(trial, arms, parameters)
        if protocol.efficacy.has_competing_risks:
            yield from _assigned_cells(trial, arms)

    header = [name for name, _ in cells(TrialResult(trial=0))]
    rows = ([value for _, value in cells(trial)] for trial in trials)

    def pieces() -> Iterator[str]:
        yield (head := write_csv(header, []))
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            yield write_csv(header, some).removeprefix(head)

    write_file(path, pieces())


def _cells(trial: TrialResult, arms: Sequence[str], parameters: Sequence[str]) -> Iterator[tuple[str, object]]:
    finished = trial if trial.error is None else None
    yield from (("trial", trial.trial), ("error", trial.error), ("added", ";".join(trial.added)))
    yield from ((key, getattr(finished, key, None)) for key in _OF_TRIAL)
    for name in arms:
        arm = trial.arms.get(name)
        for key in _COUNTS if name == CONTROL else (*_OF_REGIMEN, *_COUNTS):
            yield f"{name}.{key}", getattr(arm, key, None)
        yield from _estimate_cells(name, arm.estimates if arm else {}, _OF_CONTROL if name == CONTROL else QUANTITIES)
    for name in parameters:
        fitted = trial.pkpd.get(name)
        yield from ((f"pkpd.{name}.{key}", getattr(fitted, key, None)) for key in ("estimate", "se", "lower", "upper"))


def _assigned_cells(trial: TrialResult, arms: Sequence[str]) -> Iterator[tuple[str, object]]:
    for name in arms:
        arm = trial.arms.get(name)
        if name != CONTROL:
            yield f"{name}.p_superior_assigned", getattr(arm, "p_superior_assigned", None)
        quantities = _OF_CONTROL if name == CONTROL else (*_OF_CONTROL, "gain")
        yield from _estimate_cells(f"{name}.assigned", (arm.assigned_estimates if arm else None) or {}, quantities)


def _estimate_cells(
    prefix: str, estimates: Mapping[str, Summary], quantities: Sequence[str]
) -> Iterator[tuple[str, object]]:
    for quantity in quantities:
        for key in ("mean", "lower", "upper"):
            yield f"{prefix}.{quantity}.{key}", getattr(estimates.get(quantity), key, None)
