"""The public PK data sets in ../shared, the model that was published for each, and the published estimates."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from app.intake.formats.nonmem import read_nonmem
from benchmarks.tables import skip
from models.pkpd.data import Subject
from models.pkpd.results import FitSummary
from models.pkpd.specification import PopulationModel, Structure, Turnover
from tests.support.folders import SHARED

PUBLIC = SHARED / "data" / "public"
_OUR_NAMES = {"v1": "v", "a": "pk_additive", "b": "pk_proportional", "a_pd": "pd_additive"}


@dataclass(frozen=True)
class PublicFit:
    """A published fit of a public data set. `index` picks among the file's fits in references.json."""

    file: str
    model: PopulationModel
    index: int = 0

    def content(self, single_dose: bool = False) -> bytes:
        if single_dose:
            return pd.read_csv(PUBLIC / self.file).query("SD == 1").to_csv(index=False).encode()
        return (PUBLIC / self.file).read_bytes()

    def subjects(self, single_dose: bool = False) -> list[Subject]:
        structure = self.model.structure
        ignore = ("SS", "II") if self.file.startswith("acop") and "MM" not in self.file else ()
        content, with_pd = self.content(single_dose), structure.turnover is not None
        return read_nonmem(content, self.file, route=structure.route, with_pd=with_pd, ignore=ignore).subjects

    @property
    def reference(self) -> dict[str, Any]:
        return json.loads((PUBLIC / "references.json").read_text())["files"][self.file]["fits"][self.index]

    def published(self) -> dict[str, tuple[float, float | None]]:
        """Each estimate and its standard error, under our names and on our scales."""
        found: dict[str, tuple[float, float | None]] = {}
        for key, entry in self.reference["estimates"].items():
            kind, _, rest = key.lower().partition("_")
            name = rest if kind in ("var", "sd") else key.lower()
            name, value = _OUR_NAMES.get(name, name), entry["value"]
            se = entry["log_se"] * value if "log_se" in entry else entry.get("se")
            if kind == "var":
                found[f"omega_{name}"] = math.sqrt(value), se and se / (2 * math.sqrt(value))
            else:
                found[f"omega_{name}" if kind == "sd" else name] = value, se
            if "bsv_cv_percent" in entry:
                found[f"omega_{name}"] = math.sqrt(math.log1p((entry["bsv_cv_percent"] / 100) ** 2)), None
        return found


THEOPHYLLINE = PublicFit("theophylline/theo_sd.csv", PopulationModel(Structure(), "additive"))
THEOPHYLLINE_MONOLIX = PublicFit("theophylline/theophylline_data.txt", PopulationModel(Structure(), "combined1"))
WARFARIN = PublicFit("warfarin/warfarin_PKS.csv", PopulationModel(Structure(), "combined2"))
WARFARIN_LAG = PublicFit("warfarin/warfarin_data.csv", PopulationModel(Structure(lag=True), "combined1"))
WARFARIN_JOINT = PublicFit(
    "warfarin/warfarin_dat.csv", PopulationModel(Structure(turnover=Turnover()), "combined2", "additive")
)
BOLUS = PublicFit("acop2016/Bolus_1CPT.csv", PopulationModel(Structure("bolus"), "proportional"))
ORAL = PublicFit("acop2016/Oral_1CPT.csv", PopulationModel(Structure(), "proportional"))
SATURABLE = PublicFit(
    "acop2016/Oral_1CPTMM.csv", PopulationModel(Structure(elimination="michaelis_menten"), "proportional")
)
TWO_COMPARTMENTS = PublicFit("acop2016/Oral_2CPT.csv", PopulationModel(Structure(compartments=2), "proportional"))
PK_FITS = (
    THEOPHYLLINE,
    PublicFit(THEOPHYLLINE.file, THEOPHYLLINE.model, index=1),
    THEOPHYLLINE_MONOLIX,
    WARFARIN,
    WARFARIN_LAG,
    BOLUS,
    ORAL,
    SATURABLE,
    TWO_COMPARTMENTS,
)


def allowances(case: PublicFit) -> Iterator[tuple[str, float, float | None, float]]:
    """What is compared: its name, the published value and standard error, and the difference allowed."""
    published = case.published()
    if case is WARFARIN_JOINT:
        yield from ((name, *published[name], 0.1 * published[name][0]) for name in ("cl", "v", "ic50", "kout", "e0"))
        return
    for name in case.model.structure.parameters:
        value, se = published[name]
        yield name, value, se, max(0.05 * value, se or 0)
    for name in ("omega_cl", "omega_v"):
        if name in published:
            yield name, *published[name], 0.15 * published[name][0]
    if "minus_2ll" in case.reference:
        yield "-2LL", case.reference["minus_2ll"], None, 3.0


def value_of(summary: FitSummary, name: str) -> tuple[float, float | None]:
    if name == "-2LL":
        return summary.minus_2_log_likelihood or math.inf, None
    if name == "e0":
        return summary.parameters["kin"].estimate / summary.parameters["kout"].estimate, None
    return summary.parameters[name].estimate, summary.parameters[name].se


def skip_without_public_data() -> None:
    if not PUBLIC.is_dir():
        skip("the public data sets in ../shared/data/public")
