"""How often each efficacy model graduates an inert drug in an ICU, and what holding that rate costs in power.

Every protocol is the paper's, or the paper's with competing risks adjusted for calendar time and any severity score.
Each null scenario is run once, under every graduation threshold from 0.7, so its trials also serve as the
calibration's search. The futility threshold stays at the paper's.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from app.simulation import SimulationRequest
from app.simulation.jobs import Job, SweepJob, TrialJob
from app.simulation.pool import Pool
from app.simulation.run import results_document
from app.simulation.sources import load_protocol, load_scenario
from app.simulation.store import TrialLog
from benchmarks.simulations import SEED
from benchmarks.tables import conclude, print_table
from rules.arms import Decision
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol
from rules.simulation.calibration import GRADUATE_PROBABILITIES, Candidate, Rates, Sweep, loosest_that_hold, rates
from rules.simulation.catalogue import changed
from rules.simulation.trial_result import TrialEntry, TrialResult
from tests.support.folders import SHARED, study_folder

TRIALS, ANTIBODY_TRIALS, RATE = 500, 300, 0.05
WEIBULL, COMPETING_RISKS = MODELS = ("weibull", "competing_risks")
MOST_GRADUATIONS = {
    **dict.fromkeys(("icu-stopped", "icu-recovery", "icu-confounded", "icu-mortality", "icu-null"), 0.09),
    **{"confounded": 0.09, "drift": 0.09, "lethal": 0.02},
}
LEAST_POWER = 0.47
PAPER = default_protocol(builtin_scenario("1"))
GIVEN = Candidate.of(PAPER)
SEARCHED = [replace(GIVEN, graduate_probability=p) for p in GRADUATE_PROBABILITIES if p >= 0.7]
ANTIBODY = SHARED / "cases" / "efficacy"


def with_model(protocol: Protocol, model: str, scores: Sequence[str] = ()) -> Protocol:
    if model == WEIBULL:
        return protocol
    efficacy = {"model": model, "adjust_for": ["calendar_time", *scores]}
    return Protocol.model_validate(changed(protocol.model_dump(exclude_unset=True), {"efficacy": efficacy}))


def request_for(name: str, model: str, seed: int = SEED, **changes: Any) -> SimulationRequest:
    """Of an ICU scenario's own protocol, only the length of follow-up is kept."""
    scenario = builtin_scenario(name)
    protocol = default_protocol(scenario)
    if scenario.default_design == "recommended":
        protocol, changes = PAPER, {"efficacy": {"follow_up_h": protocol.efficacy.follow_up_h}, **changes}
    protocol = Protocol.model_validate(changed(protocol.model_dump(exclude_unset=True), changes))
    protocol = with_model(protocol, model, list(scenario.severity.covariates))
    return SimulationRequest(protocol=protocol, scenario=scenario, trials=TRIALS, seed=seed)


class DeathStop(TrialEntry):
    stopped: bool = False


class DeathStopJob(TrialJob):
    """Says whether an arm stopped for safety with its deaths at the threshold."""

    def __call__(self, index: int) -> DeathStop:
        trial = self.simulate(index)
        arms = (arm for analysis in trial.analyses for arm in analysis.experimental_arms.values())
        stopped = (arm for arm in arms if arm.decision is Decision.STOP_SAFETY != arm.previous_decision)
        threshold = trial.protocol.deaths.stop_probability
        return DeathStop(trial=index, stopped=any(arm.deaths and arm.p_more_deaths >= threshold for arm in stopped))


def percent(rate: float, trials: int) -> str:
    return f"{100 * rate:.1f} ({100 * math.sqrt(rate * (1 - rate) / trials):.1f})"


@dataclass
class Study:
    pool: Pool
    folder: Path
    misses: list[str]

    def entries(self, name: str, job: Job, schema: type[TrialEntry]) -> list:
        """Run whichever trials the log lacks."""
        self.folder.mkdir(parents=True, exist_ok=True)
        log = TrialLog(self.folder / f"{name}.jsonl")
        if len(log) < job.request.trials:
            print(f"Simulating {name}", file=sys.stderr, flush=True)
        log.fill(job, job.request.trials, self.pool, None)
        found = list(log.entries(schema))
        if failed := sum(entry.error is not None for entry in found):
            self.misses.append(f"{failed} trials of {name} failed")
        return found

    def sweep(self, label: str, request: SimulationRequest, candidates: Sequence[Candidate]) -> dict[Candidate, Rates]:
        """No arm is a target, so `false` is the share of trials in which any arm graduated."""
        candidates = list(dict.fromkeys(candidates))
        return rates(self.entries(label, SweepJob(request, candidates), Sweep), candidates, ())

    def search(self, name: str, model: str) -> dict[Candidate, Rates]:
        return self.sweep(f"{name}_{model}", request_for(name, model), SEARCHED)

    def calibrated(self, model: str, nulls: Sequence[str] = tuple(MOST_GRADUATIONS)) -> tuple[list[str], Candidate]:
        """The model's two worst nulls, and the lowest threshold that holds the rate under both."""
        found = {name: self.search(name, model) for name in nulls}
        worst = sorted(found, key=lambda name: -found[name][GIVEN].false)[:2]
        false = {candidate: max(found[name][candidate].false for name in worst) for candidate in SEARCHED}
        return worst, loosest_that_hold(false, RATE)[0]

    def working(self, model: str, chosen: Candidate, should_graduate: Sequence[str] = ()) -> dict[Candidate, Rates]:
        candidates = list(dict.fromkeys([GIVEN, chosen]))
        sweeps = self.entries(f"1_{model}", SweepJob(request_for("1", model), candidates), Sweep)
        return rates(sweeps, candidates, should_graduate)

    def fresh(self, name: str, model: str, chosen: Candidate) -> Rates:
        return self.sweep(f"{name}_{model}_fresh", request_for(name, model, SEED + 1), [chosen])[chosen]

    def summary(self, label: str, request: SimulationRequest) -> dict[str, Any]:
        return results_document(request.pinned(), self.entries(label, TrialJob(request), TrialResult))

    def antibody(self, name: str) -> dict[str, Any]:
        protocol = with_model(load_protocol(ANTIBODY / "antibody-protocol.yaml"), COMPETING_RISKS)
        scenario = load_scenario(str(ANTIBODY / f"{name}.yaml"))
        request = SimulationRequest(protocol=protocol, scenario=scenario, trials=ANTIBODY_TRIALS, seed=SEED)
        return self.summary(name, request)

    def death_stops(self) -> float:
        request = request_for("icu-mortality", COMPETING_RISKS, deaths={"stop_probability": 0.99})
        return sum(entry.stopped for entry in self.entries("death-stops", DeathStopJob(request), DeathStop)) / TRIALS

    def additions(self, model: str) -> dict[str, Any]:
        return self.summary(f"4_{model}", request_for("4", model))


def false_graduations(study: Study) -> None:
    rows = []
    for name, most in MOST_GRADUATIONS.items():
        found = {model: study.search(name, model)[GIVEN] for model in MODELS}
        rows.append([name, *(percent(one.false, one.trials) for one in found.values()), f"at most {most:.0%}"])
        if (rate := found[COMPETING_RISKS].false) > most:
            study.misses.append(f"an inert drug graduates in {rate:.1%} of trials under {name}")
    found = {model: study.working(model, study.calibrated(model)[1])[GIVEN] for model in MODELS}
    rows.append(["1", *(percent(one.false, one.trials) for one in found.values()), f"at least {LEAST_POWER:.0%}"])
    if (power := found[COMPETING_RISKS].false) < LEAST_POWER:
        study.misses.append(f"scenario 1 graduates an arm in only {power:.1%} of trials")
    print_table(f"Any graduation in {TRIALS} trials, %", ["Scenario", *MODELS, "Target"], rows)


def calibration(study: Study) -> None:
    rows = []
    for model in MODELS:
        worst, chosen = study.calibrated(model)
        fresh = {name: study.fresh(name, model, chosen) for name in worst}
        power = study.working(model, chosen, builtin_scenario("1").targets.graduate)[chosen]
        false = "; ".join(f"{name} {percent(one.false, one.trials)}" for name, one in fresh.items())
        rows.append([model, chosen.graduate_probability, false, percent(power.correct, power.trials)])
    header = ["Model", "Graduate at", "False graduation on fresh trials, %", "Power in scenario 1, %"]
    print_table(f"Calibrated to {RATE:.0%} on the two worst nulls", header, rows)


def antibody(study: Study) -> None:
    if not ANTIBODY.exists():
        print("The antibody's trials are left out: they need ../shared/cases/efficacy.")
        return
    inert, small = study.antibody("antibody-inert"), study.antibody("antibody-small-gain")
    print(f"\nThe inert antibody graduates in {inert['any_graduation']:.1f}% of {ANTIBODY_TRIALS} trials.")
    if inert["any_graduation"] > 12:
        study.misses.append("the inert antibody graduates in over 12% of trials")
    rows = []
    for arm, estimates in small["estimates"].items():
        if gain := estimates.get("gain"):
            error = small["mcse"]["estimates"][arm]["gain"]
            rows.append([arm, gain["truth"], *(f"{gain[key]:.1f} ({error[key]:.1f})" for key in ("bias", "coverage"))])
            if abs(gain["bias"]) >= 2 or gain["coverage"] < 90:
                study.misses.append(f"{arm}'s gain has a bias of {gain['bias']:.1f} and covers {gain['coverage']:.1f}%")
    print_table("An antibody with a small gain", ["Arm", "True gain, points", "Bias, points", "Coverage, %"], rows)


def other_decisions(study: Study) -> None:
    rows = [["Deaths at 0.99 stop an arm under icu-mortality", percent(study.death_stops(), TRIALS)]]
    added = study.additions(COMPETING_RISKS)["any_addition"] / 100
    rows.append(["Scenario 4 adds an arm", percent(added, TRIALS)])
    print_table("Under competing risks", ["Decision", "Trials, %"], rows)


def main() -> None:
    with Pool() as pool:
        study = Study(pool, study_folder("efficacy_in_icu"), [])
        for part in (false_graduations, antibody, calibration, other_decisions):
            part(study)
    conclude(list(dict.fromkeys(study.misses)))


if __name__ == "__main__":
    main()
