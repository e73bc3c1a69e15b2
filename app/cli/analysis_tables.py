"""The tables that `prop analyse` and `prop monitor` print on a terminal."""

from collections.abc import Iterator

from rich.table import Table

from app.cli.output import out
from models.distributions import Summary
from rules.analysis.monitoring import SafetyCheck
from rules.analysis.result import Analysis, ArmResult, AssignedAnalysis, AssignedEstimates
from rules.protocol import CONTROL, Protocol
from rules.wording import listed, percent


def print_analysis(analysis: Analysis, protocol: Protocol) -> None:
    out.print(
        f"{analysis.trial_id}: {analysis.kind} analysis of {analysis.enrolled} patients, "
        f"cut at {analysis.cut:%Y-%m-%d %H:%M} UTC\n"
    )
    for alert in analysis.alerts:
        out.print(f"ALERT ({alert.code}{', holds' if alert.holds else ''}): {alert.text}")
    if analysis.alerts_hold and any(alert.holds for alert in analysis.alerts):
        out.print("HELD: under this protocol, a person must answer the alerts that hold before anything is adopted.")
    out.print(_observed(analysis))
    out.print(_estimates(analysis))
    if assigned := analysis.assigned or (analysis.trust and analysis.trust.assigned):
        out.print(_two_analyses(analysis, assigned, protocol))
    if len(analysis.toxicity_interval_ends_h) > 2 and any(
        arm.toxicity_by_interval for arm in analysis.experimental_arms.values()
    ):
        out.print(_toxicity_by_interval(analysis))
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

    def share(arm: str) -> str:
        return f"{analysis.allocation[arm]:.1%}" if arm in analysis.allocation else "-"

    table.add_row(CONTROL, str(analysis.arms[CONTROL].n), "", "", "", share(CONTROL))
    for name, arm in analysis.experimental_arms.items():
        table.add_row(
            name,
            str(arm.n),
            percent(max(arm.p_acute_overdose, arm.p_cumulative_overdose), protocol.toxicity.stop_probability),
            "\n".join(_chances(arm, protocol)),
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


def _chances(arm: ArmResult, protocol: Protocol) -> Iterator[str]:
    efficacy = protocol.efficacy
    yield percent(arm.p_superior, efficacy.graduate_probability, efficacy.futility_probability)
    if arm.p_superior_assigned is not None:
        yield f"{percent(arm.p_superior_assigned, efficacy.support_threshold, efficacy.futility_probability)} assigned"


def _two_analyses(analysis: Analysis, assigned: AssignedAnalysis, protocol: Protocol) -> Table:
    role = "the rules read both" if analysis.assigned else "the second is only a check"
    caption = f"By each patient's own exposure, and by the regimen that they were randomised to; {role}."
    headings = "Individual", "P(superior)", "Assigned", "P(superior)"
    table = Table("Arm", *headings, title="Gain in discharge over control, in points", caption=caption)
    limits = protocol.efficacy.graduate_probability, protocol.efficacy.support_threshold
    for name, arm in analysis.experimental_arms.items():
        both: tuple[ArmResult | AssignedEstimates, ...] = arm, assigned.regimens[name]
        table.add_row(
            name, *(cell for e in both for cell in (_interval(e.gain, " to "), percent(e.p_superior, *limits)))
        )
    return table


def print_safety_check(check: SafetyCheck) -> None:
    out.print(f"{check.trial_id}: safety check, cut at {check.cut:%Y-%m-%d %H:%M} UTC\n")
    out.print(f"FIRES: suspend {listed(check.fired)}." if check.fired else "The check fires on no arm.")
    table = Table("Open arm", "Dosed", "Toxicities", "Acute", "Deaths", "Fires")
    for name, arm in check.arms.items():
        counts = (arm.dosed, arm.toxicities, arm.acute_toxicities, arm.deaths)
        table.add_row(name, *map(str, counts), "yes" if arm.fires else "no")
    out.print(table)
    for name, arm in check.arms.items():
        out.print(f"{name}: {arm.reason}")


def _observed(analysis: Analysis) -> Table:
    table = Table("Arm", "n", "With a counted event", "Died", title="Patients, at any time up to the cut")
    for name, arm in analysis.arms.items():
        table.add_row(name, str(arm.n), str(arm.events_to_cut), str(arm.deaths_to_cut))
    return table


def _toxicity_by_interval(analysis: Analysis) -> Table:
    arms = {name: by for name, arm in analysis.experimental_arms.items() if (by := arm.toxicity_by_interval)}
    table = Table("By", *arms, title="Toxicity by interval, in %")
    for index, end_h in enumerate(analysis.toxicity_interval_ends_h):
        table.add_row(f"{end_h:g} h", *(_interval(by_interval[index]) for by_interval in arms.values()))
    return table


def _estimates(analysis: Analysis) -> Table:
    table = Table("Regimen", "Acute toxicity", "Cumulative toxicity", "Efficacy", title="Mean (95% interval), in %")
    control = analysis.arms[CONTROL]
    if control.mortality:
        table.add_column("ICU mortality")
    table.add_row(CONTROL, "", "", *map(_interval, filter(None, (control.efficacy, control.mortality))))
    for name, regimen in (analysis.experimental_arms | analysis.candidates).items():
        summaries = (regimen.acute_toxicity, regimen.cumulative_toxicity, regimen.efficacy, regimen.mortality)
        table.add_row(name if name in analysis.arms else f"{name} (untried)", *map(_interval, filter(None, summaries)))
    return table


def _interval(summary: Summary | None, to: str = "–") -> str:
    return f"{100 * summary.mean:.1f} ({100 * summary.lower:.1f}{to}{100 * summary.upper:.1f})" if summary else ""
