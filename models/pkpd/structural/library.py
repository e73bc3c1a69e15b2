"""The library holds ready-made models in equations. Times are in hours, doses in mg and volumes in litres."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from inspect import cleandoc

from models.pkpd.specification import BiomarkerScale, ErrorModel


@dataclass(frozen=True)
class LibraryModel:
    """`normal`, `logit` and `biomarker_scale` come with the equations. The last three fields are only an example."""

    use: str
    text: str
    normal: tuple[str, ...] = ()
    logit: tuple[str, ...] = ()
    biomarker_scale: BiomarkerScale = "linear"
    outputs: Mapping[str, ErrorModel] = field(default_factory=lambda: {"pk": "proportional"})
    initial: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def equations(self) -> str:
        return cleandoc(self.text) + "\n"


_ORAL = """
        d/dt(depot) = -ka * depot
        d/dt(central) = ka * depot - cl / v * central
        pk = central / v"""
_ORAL_VALUES = {"ka": 1.5, "cl": 5.0, "v": 60.0}

LIBRARY: Mapping[str, LibraryModel] = {
    "three_compartments": LibraryModel(
        "An intravenous drug whose concentration falls in three phases, as anaesthetics and opioids do.",
        """
        d/dt(central) = -(cl + q2 + q3) / v * central + q2 / v2 * shallow + q3 / v3 * deep
        d/dt(shallow) = q2 / v * central - q2 / v2 * shallow
        d/dt(deep) = q3 / v * central - q3 / v3 * deep
        pk = central / v""",
        initial={"cl": 8.0, "v": 10.0, "q2": 25.0, "v2": 25.0, "q3": 4.0, "v3": 100.0},
    ),
    "transit_absorption": LibraryModel(
        "An oral drug that appears late and gradually. The mean transit time, mtt, is spent in four compartments.",
        """
        ktr = 4 / mtt
        d/dt(depot) = -ktr * depot
        d/dt(transit1) = ktr * (depot - transit1)
        d/dt(transit2) = ktr * (transit1 - transit2)
        d/dt(transit3) = ktr * (transit2 - transit3)
        d/dt(central) = ktr * transit3 - cl / v * central
        pk = central / v""",
        initial={"mtt": 2.0, "cl": 5.0, "v": 60.0},
    ),
    "parallel_elimination": LibraryModel(
        "An antibody that is cleared linearly and also by its target, so that its last traces go fastest.",
        """
        pk = central / v
        d/dt(central) = -cl * pk - vmax * pk / (km + pk) - q * (pk - tissue / v2)
        d/dt(tissue) = q * (pk - tissue / v2)""",
        outputs={"pk": "combined2"},
        initial={"cl": 0.012, "v": 3.5, "vmax": 0.3, "km": 2.7, "q": 0.03, "v2": 2.9},
    ),
    "parent_metabolite": LibraryModel(
        "An oral drug or prodrug with a measured metabolite, whose clm and vm are over the share that is converted.",
        _ORAL
        + """
        d/dt(formed) = cl * pk - clm / vm * formed
        metabolite = formed / vm""",
        outputs={"pk": "proportional", "metabolite": "proportional"},
        initial={**_ORAL_VALUES, "clm": 3.0, "vm": 40.0},
    ),
    "effect_compartment": LibraryModel(
        "An intravenous drug whose effect lags behind its concentration, and lowers a score or a pressure.",
        """
        d/dt(central) = -cl / v * central
        pk = central / v
        d/dt(site) = ke0 * (pk - site)
        pd = baseline * (1 - imax * site / (ic50 + site))""",
        logit=("imax",),
        outputs={"pk": "proportional", "pd": "additive"},
        initial={"cl": 5.0, "v": 30.0, "ke0": 0.5, "baseline": 100.0, "imax": 0.7, "ic50": 2.0},
    ),
    "turnover_recovery": LibraryModel(
        "A marker of inflammation that starts high and falls by itself, and whose production an oral drug inhibits.",
        _ORAL
        + """
        production = kout * healthy * (1 + excess * exp(-krec * t))
        d/dt(pd) = production * ic50 / (ic50 + pk) - kout * pd
        pd(0) = healthy * (1 + excess)""",
        outputs={"pk": "proportional", "pd": "proportional"},
        initial={**_ORAL_VALUES, "kout": 0.1, "healthy": 10.0, "excess": 8.0, "krec": 0.025, "ic50": 1.5},
    ),
    "viral_clearance": LibraryModel(
        "A log10 viral load past its peak, which falls by `slope` a day, and faster under an oral antiviral.",
        _ORAL
        + """
        d/dt(cleared) = slope / 24 * (1 + emax * pk / (ec50 + pk))
        pd = v0 - cleared""",
        normal=("v0",),
        biomarker_scale="log10",
        outputs={"pk": "proportional", "pd": "additive"},
        initial={**_ORAL_VALUES, "slope": 0.4, "emax": 1.5, "ec50": 1.0, "v0": 6.0},
    ),
    "target_cell_limited": LibraryModel(
        "A log10 viral load that rises until target cells run out, with an oral antiviral that blocks production.",
        _ORAL
        + """
        production = r0 * delta * c / infectivity
        d/dt(target) = -infectivity * target * virus
        d/dt(infected) = infectivity * target * virus - delta * infected
        d/dt(virus) = production * ec50 / (ec50 + pk) * infected - c * virus
        target(0) = 1
        virus(0) = 10^v0
        infected(0) = c * 10^v0 / production
        pd = log10(1 + virus)""",
        normal=("v0",),
        biomarker_scale="log10",
        outputs={"pk": "proportional", "pd": "additive"},
        initial={**_ORAL_VALUES, "r0": 8.0, "delta": 0.05, "infectivity": 1e-7, "ec50": 1.0, "v0": 3.0},
        fixed={"c": 0.4},
    ),
}
