"""How often alerts fire on sound data, what safety monitoring gains and costs, and what bad samples do to decisions.

`python -m benchmarks.validation.safety [alerts|monitoring|residuals ...]` runs some of the three studies.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.simulations import SEED, per_trial
from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.analysis.safety_alerts import CODES
from rules.arms import Decision
from rules.cut import at_cut
from rules.protocol import Monitoring, Protocol
from rules.records import TrialData
from rules.simulation import SimulatedTrial, builtin_scenario, default_protocol, simulate_trial
from rules.simulation.truth import true_values

ALERT_TRIALS, MONITORING_TRIALS, RESIDUAL_TRIALS = 300, 500, 100
MOST_HELD, MOST_OUTLYING = 10, 5
LEAST_FALL, MOST_RISE = 1 / 3, 3
BAD_SHARE, MOST_LOSS = 0.01, 5
NO_ALERTS = replace(Options.bare(), alerts=False)


def trial(name: str, index: int, monitored: bool = False, alerts: bool = False) -> SimulatedTrial:
    scenario = builtin_scenario(name)
    protocol = default_protocol(scenario).model_copy(update={"monitoring": Monitoring(each_event=monitored)})
    return simulate_trial(protocol, scenario, "prop-rar", SEED, index, replace(NO_ALERTS, alerts=alerts))


def summary(name: str, monitored: bool, index: int) -> dict:
    """Alerts change no decision, so the study of monitoring shares the trials in which they were worked out."""
    with_alerts = name != "3" and not monitored and index < ALERT_TRIALS
    done = trial(name, index, monitored, with_alerts)
    final = done.analyses[-1]
    return {
        "alerts": [[[alert.code, alert.holds] for alert in analysis.alerts] for analysis in done.analyses],
        "patients": {arm: result.n for arm, result in final.arms.items()},
        "stopped": [arm for arm, decision in final.decisions.items() if decision is Decision.STOP_SAFETY],
        "checks": len(done.checks),
    }


def summaries(name: str, trials: int, monitored: bool = False) -> list[dict]:
    label = f"{name}-{'monitored' if monitored else 'plain'}"
    return per_trial("safety", label, partial(summary, name, monitored), trials)[:trials]


def with_error(values: list, scale: float = 1.0) -> str:
    return f"{scale * np.mean(values):.1f} ± {scale * np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


def alert_rates() -> list[str]:
    analyses = {
        name: [alerts for found in summaries(name, ALERT_TRIALS) for alerts in found["alerts"]]
        for name in ("1", "messy")
    }

    def rate(name: str, code: str | None, must_hold: bool) -> float:
        matches = (any(code in (None, c) and (holds or not must_hold) for c, holds in a) for a in analyses[name])
        return 100 * sum(matches) / len(analyses[name])

    header = ["Alert", *(f"{name}: {what}" for name in analyses for what in ("raised", "holds"))]
    rows = [
        [f"`{code}`" if code else "Any", *(f"{rate(name, code, h):.1f}" for name in analyses for h in (False, True))]
        for code in (*CODES, None)
    ]
    sizes = " and ".join(str(len(found)) for found in analyses.values())
    print_table(f"Alerts, in % of the {sizes} analyses of {ALERT_TRIALS} trials a scenario", header, rows)
    held, outlying = rate("1", None, True), rate("1", "outlying_sample", False)
    misses = [f"{held:.1f}% of scenario 1's analyses are held"] * (held > MOST_HELD)
    return misses + [f"{outlying:.1f}% of scenario 1's analyses name an outlying sample"] * (outlying > MOST_OUTLYING)


def monitoring() -> list[str]:
    rows, misses = [], []

    def compare(name: str, measure: str, without: list, monitored: list, scale: float = 1.0) -> float:
        change = [after - before for before, after in zip(without, monitored, strict=True)]
        rows.append([name, measure, *(with_error(values, scale) for values in (without, monitored, change))])
        return scale * float(np.mean(change))

    for name in ("3", "1"):
        scenario = builtin_scenario(name)
        protocol = default_protocol(scenario)
        unsafe = true_values(protocol, scenario).unsafe
        pair = [summaries(name, MONITORING_TRIALS, monitored) for monitored in (False, True)]
        if name == "3":
            exposed = [[sum(t["patients"].get(arm, 0) for arm in unsafe) for t in trials] for trials in pair]
            fall = -compare(name, "Patients on unsafe arms", *exposed) / np.mean(exposed[0])
            misses += [f"only {fall:.0%} fewer patients are on unsafe arms in scenario 3"] * int(fall < LEAST_FALL)
        for arm in protocol.starting_regimens:
            label = f"{arm} ({'unsafe' if arm in unsafe else 'safe'}) stops for safety, %"
            rise = compare(name, label, *([int(arm in t["stopped"]) for t in trials] for trials in pair), scale=100)
            if name == "1" and arm not in unsafe and rise > MOST_RISE:
                misses.append(f"{arm} stops {rise:.1f} points more often in scenario 1")
        compare(name, "Safety checks a trial", *([t["checks"] for t in trials] for trials in pair))
    header = ["Scenario", "Measure", "Without", "With", "Difference"]
    print_table(f"Safety monitoring, on the same {MONITORING_TRIALS} trials with and without", header, rows)
    return misses


def spoiled(data: TrialData, rng: np.random.Generator) -> TrialData:
    """Multiply or divide one sample in a hundred by a factor from 10 to 100, uniform on the log scale."""
    count = len(data.samples)
    factors = np.where(rng.random(count) < BAD_SHARE, 10 ** (rng.choice([-1, 1], count) * rng.uniform(1, 2, count)), 1)
    samples = (
        replace(s, value=s.value * f) if s.value else s for s, f in zip(data.samples, factors.tolist(), strict=True)
    )
    return replace(data, samples=tuple(samples))


def agreements(index: int) -> dict[str, list[bool]]:
    """Say, by residuals, whether every decision of a trial survives a new seed, and whether it survives bad samples."""
    done = trial("1", index)
    bad = spoiled(done.data, np.random.default_rng([SEED, index]))

    def decisions(protocol: Protocol, data: TrialData, seed_shift: int) -> list:
        again = (
            analyse(protocol, at_cut(data, a.cut), history, a.kind, a.seed + seed_shift, NO_ALERTS)
            for a, history in zip(done.analyses, done.histories, strict=True)
        )
        return [(analysis.decisions, analysis.add_arm) for analysis in again]

    student = done.protocol.model_copy(update={"pkpd": done.protocol.pkpd.model_copy(update={"residuals": "student"})})
    found = {}
    for name, protocol in (("normal", done.protocol), ("student", student)):
        clean = (
            [(a.decisions, a.add_arm) for a in done.analyses] if name == "normal" else decisions(protocol, done.data, 0)
        )
        found[name] = [decisions(protocol, done.data, 1) == clean, decisions(protocol, bad, 0) == clean]
    return found


def residuals() -> list[str]:
    trials = per_trial("safety", "residuals", agreements, RESIDUAL_TRIALS)
    same = {name: np.array([found[name] for found in trials], dtype=float) for name in ("student", "normal")}
    rows = [[name, *(with_error(list(column), 100) for column in values.T)] for name, values in same.items()]
    title = f"Trials of scenario 1 with the clean data's every decision, in % of {RESIDUAL_TRIALS}"
    print_table(title, ["Residuals", "After a change of seed", "With one bad sample in a hundred"], rows)
    by_seed, with_bad = 100 * same["student"].mean(axis=0)
    loss = round(by_seed - with_bad, 6)
    return [f"bad samples cost Student residuals {loss:.0f} points more than a change of seed"] * int(loss > MOST_LOSS)


STUDIES = {"alerts": alert_rates, "monitoring": monitoring, "residuals": residuals}

if __name__ == "__main__":
    conclude([miss for name in sys.argv[1:] or STUDIES for miss in STUDIES[name]()])
