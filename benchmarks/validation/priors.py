"""The effective sample sizes of the paper's priors, and whether priors solved from statements give them back."""

import contextlib
import io
import json
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

from app.cli.main import cli
from app.intake.protocols import protocol_yaml
from benchmarks.tables import conclude, print_table
from rules.design.priors import priors_document
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol
from rules.simulation.catalogue import changed

TOLERANCE_POINTS = 2
QUANTITIES = ("acute_toxicity", "cumulative_toxicity", "efficacy")
# Each statement's text, and the figures that it states. `half` is the day halfway through follow-up.
MEANS = {
    "control_discharge": ("75%", {"mean": 0.75}),
    "cumulative_toxicity": ("10%", {"mean": 0.10}),
    "gain": ("5%", {"mean": 0.05}),
}
HOW_SURE = {
    "control_discharge": ("40% by day {half} (at most 60%)", {"mean": 0.40, "upper": 0.60}),
    "icu_deaths": ("15%", {"mean": 0.15}),
    "acute_toxicity": ("8% (at most 35%)", {"mean": 0.08, "upper": 0.35}),
    "cumulative_toxicity": ("25% (at most 70%)", {"mean": 0.25, "upper": 0.70}),
    "gain": ("0% (at most 25%)", {"mean": 0.0, "upper": 0.25}),
}


def paper(**changes: Any) -> Protocol:
    """The paper's protocol. Its initial PK/PD values are poor on purpose, so scenario 1's true ones replace them."""
    scenario = builtin_scenario("1")
    document = changed(
        default_protocol(scenario).model_dump(exclude_unset=True), {"pkpd": {"initial": scenario.pkpd.values}}
    )
    return Protocol.model_validate(changed(document, changes))


def prop_priors(*arguments: object) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        cli(["priors", "--json", *map(str, arguments)], standalone_mode=False)
    return json.loads(printed.getvalue())


def largest_miss(protocol: Protocol, statements: dict[str, tuple[str, dict[str, float]]]) -> float:
    """Solve, write the protocol, and read what the command then predicts from that file alone."""
    if not protocol.efficacy.has_competing_risks:
        statements = {key: statement for key, statement in statements.items() if key != "icu_deaths"}
    half = round(protocol.efficacy.follow_up_h / 48)
    with tempfile.TemporaryDirectory() as folder:
        before, after = Path(folder, "before.yaml"), Path(folder, "after.yaml")
        before.write_text(protocol_yaml(protocol))
        options = [f"--{key.replace('_', '-')}={text.format(half=half)}" for key, (text, _) in statements.items()]
        prop_priors("--protocol", before, "--write", after, *options)
        document = prop_priors("--protocol", after)
    control, day = document["control"], half - 1 if "by day" in statements["control_discharge"][0] else -1
    found = document["regimens"][protocol.reference_regimen]
    found |= {"control_discharge": control["discharge_by_time"][day], "icu_deaths": control.get("mortality")}
    return 100 * max(abs(found[key][name] - x) for key, (_, stated) in statements.items() for name, x in stated.items())


def main() -> None:
    document = priors_document(protocol := paper())
    arms = {"control": document["control"]} | {name: document["regimens"][name] for name in protocol.starting_regimens}
    sizes = [
        [arm, *(f"{found[q]['ess']:.1f}" if q in found else "" for q in QUANTITIES)] for arm, found in arms.items()
    ]
    print_table("Effective sample sizes of the paper's priors", ["Arm", *QUANTITIES], sizes)

    rows, misses = [], []
    for model, days in product(("weibull", "competing_risks"), (6, 14, 28)):
        protocol = paper(
            toxicity={"follow_up_h": 24 * days},
            efficacy={"model": model, "follow_up_h": 24 * days},
        )
        found = [largest_miss(protocol, statements) for statements in (MEANS, HOW_SURE)]
        rows.append([model, days, *(f"{miss:.2f}" for miss in found)])
        misses += [f"{model}, {days} days: {miss:.2f} points" for miss in found if miss > TOLERANCE_POINTS]
    print_table("Largest miss of a statement, in points", ["Model", "Days", "Means alone", "With intervals"], rows)
    conclude(misses)


if __name__ == "__main__":
    main()
