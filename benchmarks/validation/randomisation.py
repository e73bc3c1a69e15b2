"""20,000 draws over HTTP on each database: 50 clients that retry, against two API processes.

Each of five trials has had its one interim, so its probabilities are unequal. The clients then ask for more patients
than it has room for. An optional argument gives another number of draws.
"""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import yaml
from scipy.stats import chisquare

from app.reference import TRIAL_FOLDERS
from app.service import audit
from app.service.analysis import analyses
from app.service.core import Service
from app.service.roles import Role
from app.service.trial import randomisation, trials
from app.worker.loop import Worker
from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from tests.support.served import (
    OPERATOR,
    Client,
    databases,
    register_with_data,
    scratch_settings,
    serving,
    token_for,
)
from tests.support.stand_ins import BLANK_REPORTS

CLIENTS, TRIALS, THRESHOLDS = 50, 5, 3
RETRY_EVERY = 10
LEAST_P = 0.001
FOLDER = TRIAL_FOLDERS / "saturable"


def prepare(service: Service, trial_id: str, draws: int) -> list[int]:
    """Set up the trial, and return the thresholds that the draws will cross."""
    protocol = yaml.safe_load((FOLDER / "protocol.yaml").read_bytes()) | {"id": trial_id, "adoption": "automatic"}
    protocol["enrolment"] |= {"maximum": 40 + draws, "max_added_arms": 0, "least_share": 0.03}
    protocol["efficacy"] |= {"graduate_probability": 1, "futility_probability": 0}
    register_with_data(service, protocol, FOLDER)
    analyses.lock(service, OPERATOR, trial_id, 1)
    Worker(service, in_process=True).run_one()
    every = protocol["enrolment"]["interim_every"] = (40 + draws) // (THRESHOLDS + 1) + 1
    trials.amend(service, OPERATOR, trial_id, protocol, "Fewer interims")
    return [every * (number + 1) for number in range(THRESHOLDS)]


def enrol(ports: list[int], token: str, trial_id: str, draws: int) -> tuple[dict[str, list[Any]], Counter[str]]:
    """Randomise the patients. Every tenth is sent by two clients at once, to different processes."""
    answers: dict[str, list[Any]] = defaultdict(list)
    refusals: list[str] = []

    def client(number: int) -> None:
        with closing(Client(ports[number % 2], token)) as http:
            for round_, index in enumerate(range(number, draws + 2 * CLIENTS, CLIENTS)):
                for patient in [index ^ 1, index] if round_ % RETRY_EVERY == 0 else [index]:
                    status, body = http.send(
                        "POST", f"/v1/trials/{trial_id}/randomisations", {"patient_id": f"d{patient}"}
                    )
                    if status < 300:
                        answers[body["patient_id"]].append((body["arm"], status))
                    else:
                        refusals.append(body["code"])

    with ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(client, range(CLIENTS)))
    return answers, Counter(refusals)


def study(database: str, draws: int, misses: list[str]) -> None:
    observed: Counter[str] = Counter()
    expected: dict[str, float] = defaultdict(float)
    rows = []
    with (
        scratch_settings(database) as settings,
        closing(Service(settings, options=Options.bare(), toolkit=BLANK_REPORTS)) as service,
        serving(settings, "--no-worker") as first,
        serving(settings, "--no-worker") as second,
    ):
        token = token_for(service, Role.RANDOMISER)
        for trial_id in (f"T{number}" for number in range(1, TRIALS + 1)):
            thresholds = prepare(service, trial_id, draws)
            answers, refusals = enrol([first, second], token, trial_id, draws)
            logged = randomisation.list_draws(service, OPERATOR, trial_id)
            for draw in logged:
                observed[draw.arm] += 1
                for arm, probability in draw.probabilities.items():
                    expected[arm] += probability
            one_arm = all(
                {arm for arm, _ in answers[draw.patient_id]} == {draw.arm}
                and sum(status == 201 for _, status in answers[draw.patient_id]) == 1
                for draw in logged
            )
            trial = trials.read_trial(service, OPERATOR, trial_id)
            opened = [analysis.threshold for analysis in trial.analyses[1:]]
            checks = {
                "one arm each": one_arm,
                "stopped at the maximum": len(answers) == len(logged) == trial.enrolled - 40 == draws,
                "refused only as full": refusals.keys() == {"full"},
                "one analysis a threshold": opened == [*thresholds, None],
                "audit intact": audit.verify_trail(service, OPERATOR, trial_id).intact,
            }
            retries = sum(map(len, answers.values())) - len(answers)
            rows.append(
                [trial_id, len(logged), retries, refusals.total(), *("yes" if c else "NO" for c in checks.values())]
            )
            misses += [f"{database}, {trial_id}: {name}" for name, held in checks.items() if not held]
    print_table(
        f"{database}: 50 clients at once", ["Trial", "Draws", "Retries", "Refused", *map(str.capitalize, checks)], rows
    )
    p = float(chisquare([observed[arm] for arm in expected], list(expected.values())).pvalue)
    frequencies = [[arm, observed[arm], f"{expected[arm]:.1f}"] for arm in expected]
    print_table(f"{database}: frequencies (chi-squared p = {p:.3f})", ["Arm", "Drawn", "Expected"], frequencies)
    if p < LEAST_P:
        misses.append(f"{database}: the frequencies do not fit the probabilities (p = {p:.2g})")


def main(draws: str = "20000") -> None:
    misses: list[str] = []
    for database in databases():
        study(database, int(draws) // TRIALS, misses)
    conclude(misses)


if __name__ == "__main__":
    main(*sys.argv[1:])
