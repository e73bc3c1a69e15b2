"""Fifty fits of each data set, from initial values up to five times too small or too large."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from app.intake.folders import load_folder
from app.reference import TRIAL_FOLDERS
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.data import Subject
from models.pkpd.fit import fit
from models.pkpd.specification import PopulationModel
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.follow_up import courses
from tests.support import pkpd_public as public
from tests.support.folders import study_folder

STARTS, FARTHEST, NEAR_BEST, LEAST_SHARE = 50, 5.0, 2.0, 0.95
# The search was developed against the seeds below this. Move it on whenever one of these leads to a change.
FIRST_SEED = 100


def data_sets() -> Iterator[tuple[str, PopulationModel, list[Subject], Mapping[str, float]]]:
    for case in (public.THEOPHYLLINE, public.WARFARIN, public.WARFARIN_LAG, public.BOLUS, public.TWO_COMPARTMENTS):
        centre = {name: value for name, (value, _) in case.published().items()}
        yield Path(case.file).name, case.model, case.subjects(), centre
    path = TRIAL_FOLDERS / "saturable"
    folder, expected = load_folder(path, datetime.now(UTC)), json.loads((path / "expected.json").read_text())
    patients = courses(folder.protocol, at_cut(folder.data, datetime.fromisoformat(expected["cut"])))
    centre = {name: entry["estimate"] for name, entry in expected["pkpd"]["parameters"].items()}
    yield "saturable", folder.protocol.pkpd.model, subjects(folder.protocol, patients), centre


def outcomes(name: str, model: PopulationModel, data: list[Subject], centre: Mapping[str, float]) -> np.ndarray:
    """-2 log-likelihood and the verdict of each start. Every population value starts wrong, the ωs and errors too."""
    path = study_folder("pkpd_starts") / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    found = json.loads(path.read_text()) if path.exists() else []
    for seed in range(FIRST_SEED + len(found), FIRST_SEED + STARTS):
        rng = np.random.default_rng([seed, 5])
        initial = {key: centre[key] * FARTHEST ** rng.uniform(-1, 1) for key in model.value_names}
        initial |= {key: min(value, 5.0) for key, value in initial.items() if key.startswith("omega_")}
        summary = fit(model, data, initial, seed, Effort.FULL, standard_errors=False).summary
        found.append([summary.minus_2_log_likelihood or 1e300, summary.converged])
        path.write_text(json.dumps(found))
    return np.array(found, dtype=float)


def main() -> None:
    public.skip_without_public_data()
    rows, misses = [], []
    for name, *problem in data_sets():
        value, converged = outcomes(name, *problem).T  # type: ignore[arg-type]
        near = value <= value.min() + NEAR_BEST
        wrongly = int(converged[~near].sum())
        rows.append([name, f"{value.min():.1f}", f"{np.ptp(value):.1f}", near.sum(), int(converged.sum()), wrongly])
        misses += [f"only {near.sum()} starts on {name} came near the best"] * bool(near.mean() < LEAST_SHARE)
        misses += [f"{wrongly} poor fits of {name} were called converged"] * bool(wrongly)
    header = ["Data", "Best -2LL", "Worst less best", f"Within {NEAR_BEST:g}", "Converged", "Converged but not within"]
    print_table(f"{STARTS} random starts", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
