"""Population fits of public data, from initial values that the program finds, beside NONMEM, Monolix and nlmixr2."""

import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tables import conclude, print_table
from models.pkpd.fit import fit
from models.pkpd.results import FitSummary
from tests.support.pkpd_public import PK_FITS, WARFARIN_JOINT, PublicFit, skip_without_public_data

SEEDS = (1, 2, 3)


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


def shown(value: float, se: float | None) -> str:
    return f"{value:.4g}" + (f" ({se:.2g})" if se else "")


def main() -> None:
    skip_without_public_data()
    rows, misses = [], []
    for case in (*PK_FITS, WARFARIN_JOINT):
        subjects, label = case.subjects(), f"{Path(case.file).name}, {case.reference['tool'].split()[0]}"
        summaries = [fit(case.model, subjects, None, seed).summary for seed in SEEDS]
        misses += [f"{label} did not converge" for summary in summaries if not summary.converged]
        for k, (name, value, se, allowed) in enumerate(allowances(case)):
            used = max(abs(value_of(summary, name)[0] - value) for summary in summaries) / allowed
            rows.append([label * (k == 0), name, shown(*value_of(summaries[0], name)), shown(value, se), f"{used:.0%}"])
            misses += [f"{name} of {label} is off by {used:.0%} of what is allowed"] * (used > 1)
    header = ["Data, reference", "Value", "Here (SE)", "Reference (SE)", f"Allowance used, worst of {len(SEEDS)} seeds"]
    print_table("Published fits", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
