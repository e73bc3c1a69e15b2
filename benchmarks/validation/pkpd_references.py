"""Population fits of public data, from initial values that the program finds, beside NONMEM, Monolix and nlmixr2."""

from pathlib import Path

from benchmarks.tables import conclude, print_table
from models.pkpd.fit import fit
from tests.support.pkpd_public import PK_FITS, WARFARIN_JOINT, allowances, skip_without_public_data, value_of

SEEDS = (1, 2, 3)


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
