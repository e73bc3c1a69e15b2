"""Files as modellers keep them are fitted with options alone, and a lag with no variability under many seeds."""

from benchmarks.tables import conclude, print_table
from tests.support.pkpd_files import FIELD, LAG, MOXONIDINE, SIMULATED
from tests.support.pkpd_public import skip_without_public_data

# This is the Monte Carlo error that two estimates of -2 log-likelihood may have between them.
NOISE = 0.5
LAGS = ((LAG, 10, 0.2), (MOXONIDINE, 5, 0.235))


def main() -> None:
    skip_without_public_data()
    rows, misses = [], []
    for case in (*SIMULATED, *FIELD):
        document = case.fitted()
        misses += case.misses(document)
        names = dict.fromkeys(name for name in ("cl", "v", *case.expected) if name in document["parameters"])
        values = ", ".join(f"{name} {document['parameters'][name]['estimate']:.3g}" for name in names)
        rows.append([case.name, document["observations"], f"{document['minus_2_log_likelihood']:.1f}", values])
    print_table("Files fitted without editing", ["File", "Samples", "-2LL", "Estimates"], rows)

    rows = []
    for case, seeds, lag_h in LAGS:
        held = case.fitted("--fix", f"tlag={lag_h}")["minus_2_log_likelihood"]
        fits = [case.fitted("--seed", str(seed)) for seed in range(1, seeds + 1)]
        found = sorted(fit["minus_2_log_likelihood"] for fit in fits)
        misses += [miss for fit in fits for miss in case.misses(fit)]
        misses += [f"{case.name} fits worse than with its lag fixed"] * (found[-1] > held + NOISE)
        rows.append([case.name, seeds, f"{found[0]:.1f} to {found[-1]:.1f}", f"{held:.1f} at {lag_h} h"])
    print_table("A lag with no variability", ["File", "Seeds", "-2LL", "With the lag fixed"], rows)
    conclude(misses)


if __name__ == "__main__":
    main()
