"""Make the worked example's tables again, after a change to its design: `python -m benchmarks.example_data`.

The example's README.md says which trial this picks. Rewrite its last paragraph if the result changes.
"""

from dataclasses import replace
from datetime import UTC, datetime

from app.intake.folders import folder_files
from app.intake.protocols import read_document, read_protocol
from app.reference import EXAMPLE_FOLDER
from rules.cut import at_cut
from rules.records import TrialData
from rules.simulation import simulate_trial
from rules.simulation.scenario import Scenario

SEED = 1
START = datetime(2024, 10, 1, tzinfo=UTC)


def as_recorded(data: TrialData) -> TrialData:
    """A SOFA score is a whole number, and the simulator's names for toxicities take no account of their grades."""
    patients = (replace(p, covariates={**p.covariates, "sofa": round(p.covariates["sofa"])}) for p in data.patients)
    events = (replace(event, term="Raised transaminases") for event in data.adverse_events)
    return replace(data, patients=tuple(patients), adverse_events=tuple(events))


def main() -> None:
    protocol = read_protocol((EXAMPLE_FOLDER / "protocol.yaml").read_bytes(), "protocol.yaml")
    scenario = read_document((EXAMPLE_FOLDER / "works.yaml").read_bytes(), "works.yaml", Scenario)
    for index in range(100):
        trial = simulate_trial(protocol, scenario, "prop-rar", SEED, index, start=START)
        interim, history = trial.analyses[0], trial.histories[0]
        decisions = {arm: decision.value for arm, decision in interim.decisions.items()}
        print(f"Trial {index}: cut {interim.cut.isoformat()}, open {history.open_arms}, {decisions}, {interim.add_arm}")
        if history.open_arms == protocol.starting_regimens and set(decisions.values()) != {"continue"}:
            break
    else:
        raise SystemExit("No interim changed an arm.")
    for name, text in folder_files(protocol, as_recorded(at_cut(trial.data, interim.cut).data), history).items():
        if name != "protocol.yaml":
            (EXAMPLE_FOLDER / name).write_text(text, encoding="utf-8", newline="")


if __name__ == "__main__":
    main()
