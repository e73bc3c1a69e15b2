"""The tables that `prop analyse` prints on a terminal."""

from rich.table import Table

from app.cli.output import out
from models.distributions import Summary
from rules.analysis.result import Analysis
from rules.protocol import CONTROL, Protocol
from rules.wording import percent


def print_analysis(analysis: Analysis, protocol: Protocol) -> None:
    out.print(
        f"{analysis.trial_id}: {analysis.kind} analysis of {analysis.enrolled} patients, "
        f"cut at {analysis.cut:%Y-%m-%d %H:%M} UTC\n"
    )
    out.print(_estimates(analysis))
    print_recommendations(analysis, protocol)
    out.print(
        "\nModel weights: " + ", ".join(f"{name} {weight:.2f}" for name, weight in analysis.model_weights.items())
    )
    if analysis.pkpd:
        values = ", ".join(f"{name} {p.estimate:.3g}" for name, p in analysis.pkpd.parameters.items())
        out.print(f"PK/PD fit ({'converged' if analysis.pkpd.converged else 'NOT CONVERGED'}): {values}")
    check = analysis.cross_check
    out.print(f"Cross-check by NUTS: {'not run' if check is None else 'passed' if check.passed else 'FAILED'}")


def print_recommendations(analysis: Analysis, protocol: Protocol) -> None:
    table = Table("Arm", "n", "P(overdose)", "P(superior)", "Decision", "Allocation")
    efficacy = protocol.efficacy

    def share(arm: str) -> str:
        return f"{analysis.allocation[arm]:.1%}" if arm in analysis.allocation else "-"

    table.add_row(CONTROL, str(analysis.arms[CONTROL].n), "", "", "", share(CONTROL))
    for name, arm in analysis.experimental_arms.items():
        table.add_row(
            name,
            str(arm.n),
            percent(max(arm.p_acute_overdose, arm.p_cumulative_overdose), protocol.toxicity.stop_probability),
            percent(arm.p_superior, efficacy.graduate_probability, efficacy.futility_probability),
            arm.decision + (" (borderline)" if arm.borderline else ""),
            share(name),
        )
    if analysis.add_arm:
        table.add_row(analysis.add_arm, "0", "", "", "add", share(analysis.add_arm))
    out.print(table)
    for name, arm in analysis.experimental_arms.items():
        out.print(f"{name}: {arm.reason}")
    out.print(analysis.add_arm_reason)
    if not analysis.allocation:
        out.print("Enrolment has ended.")


def _estimates(analysis: Analysis) -> Table:
    table = Table("Regimen", "Acute toxicity", "Cumulative toxicity", "Efficacy", title="Mean (95% interval), in %")
    table.add_row(CONTROL, "", "", _interval(analysis.arms[CONTROL].efficacy))
    for name, regimen in (analysis.experimental_arms | analysis.candidates).items():
        summaries = (regimen.acute_toxicity, regimen.cumulative_toxicity, regimen.efficacy)
        table.add_row(name if name in analysis.arms else f"{name} (untried)", *map(_interval, summaries))
    return table


def _interval(summary: Summary | None) -> str:
    return f"{100 * summary.mean:.1f} ({100 * summary.lower:.1f}–{100 * summary.upper:.1f})" if summary else ""
