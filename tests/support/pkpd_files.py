"""Files in ../shared that each need something of `prop fit`, with the options and the values that they must give."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

from typer.main import get_command

from app.cli.fit import commands
from tests.support.folders import SHARED

_ORAL = "--route oral --pk-error proportional"
_TWO_INFUSED = "--route infusion --compartments 2"


@dataclass(frozen=True)
class FitCase:
    """`expected` has each value with the share by which it may differ. `warns` is part of a warning that must come."""

    path: str
    options: str
    expected: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    warns: str = ""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def fitted(self, *more: str) -> dict[str, Any]:
        options = (str(SHARED / word) if word.endswith(".yaml") else word for word in shlex.split(self.options))
        with redirect_stdout(StringIO()) as printed, redirect_stderr(StringIO()):
            get_command(commands).main([str(SHARED / self.path), *options, *more, "--json"], standalone_mode=False)
        return json.loads(printed.getvalue())

    def misses(self, document: Mapping[str, Any]) -> Iterator[str]:
        if not document["converged"]:
            yield f"{self.name} did not converge"
        if self.warns and not any(self.warns in warning for warning in document["warnings"]):
            yield f"{self.name} gave no warning of {self.warns}"
        for name, (value, share) in self.expected.items():
            if abs((found := document["parameters"][name]["estimate"]) / value - 1) > share:
                yield f"{self.name} gave {name} {found:.4g}, not {value:g}"


LAG = FitCase(
    "cases/fit/lag-without-variability.csv",
    "--route oral --pk-error combined1 --lag --no-variability tlag",
    {"cl": (23, 0.03), "v": (102, 0.03)},
)
# Where the share is 0.1, the value is the one from which the file's 30 patients were simulated.
SIMULATED = (
    LAG,
    FitCase(
        "cases/fit/covariate-reference-flips-fit.csv",
        f"{_ORAL} --covariate cl:WT,reference=1,coefficient=0.75",
        {"ka": (2.97, 0.03), "v": (100.6, 0.03)},
    ),
    FitCase(
        "cases/fit/covariate-minus-99.csv",
        f"{_ORAL} --covariate v:WT,form=exponential",
        {"beta_v_WT": (0.0115, 0.1)},
        "a code for a missing value",
    ),
    FitCase("cases/fit/log-dv.csv", "--route oral --pk-error additive --log-dv", {"cl": (5, 0.1), "v": (50, 0.1)}),
    FitCase("cases/fit/steady-state.csv", _ORAL, {"cl": (2, 0.1), "v": (50, 0.1)}),
    FitCase(
        "cases/fit/bolus-peak-after-dose-row.csv", "--route bolus --pk-error combined2 --row-order", {"cl": (5, 0.1)}
    ),
    FitCase("cases/fit/limit-without-cens.csv", _ORAL, warns="--truncate"),
    FitCase("cases/fit/time-min-heading.csv", _ORAL, {"cl": (4.97, 0.02), "v": (53.1, 0.02)}),
)
MOXONIDINE = FitCase(
    "data/public/extra/field/moxo.csv", "--route oral --pk-error combined1 --lag --no-variability tlag"
)
FIELD = (
    MOXONIDINE,
    FitCase(
        "data/public/extra/field/Quinidine.csv",
        f"{_ORAL} --map II=interval --steady-state --no-variability ka --covariate cl:Creatinine,form=categorical",
        warns="covariates that change in time",
    ),
    FitCase(
        "data/public/extra/field/Remifentanil.csv",
        f"{_TWO_INFUSED} --pk-error proportional --time-unit min --samples-on-dose-rows",
    ),
    FitCase(
        "data/public/extra/field/mavoglurant.csv",
        f"{_TWO_INFUSED} --pk-error proportional",
        warns="variability between occasions",
    ),
    FitCase("data/public/extra/field/nimoData.csv", f"{_TWO_INFUSED} --pk-error additive --log-dv"),
    FitCase(
        "data/public/extra/field/parent_metabolite_data.csv",
        "--model cases/fit/parent-metabolite.yaml",
        {"ka": (0.197, 0.05), "v": (11.8, 0.05), "km": (0.02995, 0.05), "kpm": (0.1009, 0.05)},
    ),
)
