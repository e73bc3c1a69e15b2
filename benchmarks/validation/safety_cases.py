"""Trials with one fault each must raise that fault's alert: ten fixed cases, and other edits of the same kinds."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from app.folder.analysis import FolderAnalysis
from app.reference import TRIAL_FOLDERS
from benchmarks.tables import conclude, print_table, skip
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.arms import Decision
from rules.cut import at_cut
from rules.follow_up import Course, courses
from rules.protocol import Protocol
from rules.records import AdverseEvent, Outcome, TrialData
from tests.support.folders import SHARED

FOLDER = SHARED / "cases" / "analysis"
# By case: the day of its cut in May 2026, and the alerts that it must raise, each with whether it must hold.
CASES = {
    "toxicity-in-one-arm": (16, {"observed_toxicity": True}),
    "deaths-after-day-6": (16, {"more_deaths": True, "severe_related_event": True}),
    "added-arm-above-stopped": (15, {"added_exposure": True}),
    "one-bad-sample": (15, {"outlying_sample": True}),
    "late-follow-up": (15, {"missing_follow_up": True}),
    "palliative-discharge": (15, {"death_after_discharge": True}),
    "background-events": (16, {"control_toxicity": False}),
    "event-before-dose-row": (15, {"event_without_dose": False}),
    "events-dated-next-day": (15, {"toxicity_misfit": False}),
    "toxicity-28-days-unfollowed": (15, {"toxicity_misfit": False}),
}
SHIPPED = ("toxic-arms", "saturable", "weak-effect")
BAD_SAMPLES_A_TRIAL = 20
LEAST_FOUND = 0.9


def analysed(case: str, folder: str = "", **sections: dict) -> Analysis:
    job = FolderAnalysis.prepare(FOLDER / case / folder, f"2026-05-{CASES[case][0]}T17:00Z")
    tree = job.protocol.model_dump(exclude_unset=True)
    protocol = Protocol.model_validate(tree | {key: tree[key] | values for key, values in sections.items()})
    return replace(job, protocol=protocol).run(1, Options.bare(Effort.FULL))


def fixed_cases() -> Iterator[tuple[str, str, bool]]:
    for case, (_, wanted) in CASES.items():
        raised = {(alert.code, alert.holds) for alert in analysed(case).alerts}
        words = ", ".join(f"`{code}`{' holds' * holds}" for code, holds in wanted.items())
        yield case, words, raised.issuperset(wanted.items())
    limited = analysed("added-arm-above-stopped", enrolment={"added_exposure_limit": 1.5})
    yield "added-arm-above-stopped", "Under the limit, the higher dose is not added", limited.add_arm != "bd"
    student = analysed("one-bad-sample", pkpd={"residuals": "student"})
    yield "one-bad-sample", "Under Student residuals, r8 stops", student.decisions["r8"] is Decision.STOP_SAFETY
    lasting = analysed("palliative-discharge", efficacy={"sustained_h": 72})
    sound = analysed("palliative-discharge", "compare")
    same = (lasting.decisions, lasting.add_arm) == (sound.decisions, sound.add_arm)
    yield "palliative-discharge", "Under `sustained_h`, the decisions of the trial without the fault", same


def _events(data: TrialData, patients: list[Course], hours: float, grade: int = 2) -> TrialData:
    """Replace these patients' adverse events with one each, `hours` after their first dose."""
    ids = {course.patient.patient_id for course in patients}
    new = (
        AdverseEvent(c.patient.patient_id, c.origin + timedelta(hours=hours), "Injury", grade, False, True)
        for c in patients
    )
    return replace(data, adverse_events=(*(e for e in data.adverse_events if e.patient_id not in ids), *new))


def _outcomes(data: TrialData, patients: list[Course], **hours: float) -> TrialData:
    """Replace these patients' outcomes with the given times, in hours from randomisation."""
    new = {
        c.patient.patient_id: Outcome(
            c.patient.patient_id, **{key: c.patient.randomised_at + timedelta(hours=h) for key, h in hours.items()}
        )
        for c in patients
    }
    return replace(data, outcomes=tuple(({o.patient_id: o for o in data.outcomes} | new).values()))


def _undosed(data: TrialData, patients: list[Course]) -> TrialData:
    ids = {course.patient.patient_id for course in patients}
    return replace(
        data, **{t: tuple(r for r in getattr(data, t) if r.patient_id not in ids) for t in ("doses", "samples")}
    )


# Each edit is given one arm's patients who have completed follow-up, in order of randomisation.
EDITS: dict[str, Callable[[TrialData, list[Course]], TrialData]] = {
    "observed_toxicity": lambda data, arm: _events(data, arm[1:], 60),
    "more_deaths": lambda data, arm: _outcomes(data, arm[:5], died_at=200, last_seen_at=200),
    "severe_related_event": lambda data, arm: _events(data, arm[:1], 300, grade=4),
    "missing_follow_up": lambda data, arm: _outcomes(data, arm[:3], last_seen_at=20),
    "death_after_discharge": lambda data, arm: _outcomes(data, arm[:2], discharged_at=60, died_at=130),
    "event_without_dose": lambda data, arm: _undosed(_events(data, arm[:2], 5), arm[:2]),
    "toxicity_misfit": lambda data, arm: _events(data, arm[:5], 25),
}


def other_edits() -> Iterator[tuple[str, bool]]:
    """An arm that the model stops for safety needs no alert on its own counts."""
    rng = np.random.default_rng(1)
    for name in SHIPPED:
        cut = json.loads((TRIAL_FOLDERS / name / "expected.json").read_text())["cut"]
        job = FolderAnalysis.prepare(TRIAL_FOLDERS / name, cut)
        sound, patients = job.data.data, courses(job.protocol, job.data)

        def run(data: TrialData, job: FolderAnalysis = job) -> Analysis:
            return replace(job, data=at_cut(data, job.data.cut)).run(1, Options.bare())

        for arm in job.protocol.starting_regimens:
            done = [
                c for c in patients if c.patient.arm == arm and c.toxicity and c.origin < job.data.cut - timedelta(6)
            ]
            for code, edit in EDITS.items():
                analysis = run(edit(sound, done))
                stopped = code == "observed_toxicity" and analysis.decisions[arm] is Decision.STOP_SAFETY
                yield code, stopped or any(a.code == code and a.arm in (arm, None) for a in analysis.alerts)
        for index in rng.choice(
            [i for i, s in enumerate(sound.samples) if s.value], BAD_SAMPLES_A_TRIAL, replace=False
        ):
            samples = list(sound.samples)
            bad = replace(samples[index], value=samples[index].value * 10 ** (rng.choice([-1, 1]) * rng.uniform(1, 2)))
            samples[index] = bad
            alerts = run(replace(sound, samples=tuple(samples))).alerts
            yield "outlying_sample", any(a.code == "outlying_sample" and bad.patient_id in a.patients for a in alerts)


def main() -> None:
    found: dict[str, list[bool]] = {}
    for code, raised in other_edits():
        found.setdefault(code, []).append(raised)
    rows = [[f"`{code}`", len(raised), sum(raised)] for code, raised in found.items()]
    print_table("Edits to the three shipped trials", ["Alert", "Edits", "Raised"], rows)
    misses = [f"{code} is raised in {n} of {edits} edits" for code, edits, n in rows if n < LEAST_FOUND * edits]
    if not FOLDER.is_dir():
        conclude(misses) if misses else skip("the faulty trials in ../shared/cases/analysis")
    cases = list(fixed_cases())
    print_table(
        "Faulty trials", ["Case", "Right result", "Given"], [[c, w, "Yes" if ok else "NO"] for c, w, ok in cases]
    )
    conclude(misses + [f"{case}: {wanted}" for case, wanted, right in cases if not right])


if __name__ == "__main__":
    main()
