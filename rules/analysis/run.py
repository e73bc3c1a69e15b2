"""`analyse` is the one analysis that the service, the command line and the simulator all run."""

from collections.abc import Collection
from dataclasses import replace

from rules.allocation import allocate, probability_best
from rules.analysis import alerts
from rules.analysis.data_alerts import Repeatable
from rules.analysis.data_gaps import data_gaps
from rules.analysis.decisions import Recommendation, is_borderline, recommend
from rules.analysis.evidence import Evidence, Options
from rules.analysis.reasons import addition_reason, arm_reason
from rules.analysis.result import Analysis, ArmResult, ControlResult
from rules.analysis.safety_alerts import raise_alerts
from rules.analysis.tally import Tally, tally
from rules.analysis.trust import TrustInputs, assess_trust
from rules.analysis.two_stage import fit_models
from rules.arms import ArmHistory
from rules.cut import DataAtCut
from rules.follow_up import courses
from rules.protocol import CONTROL, Protocol
from rules.schedule import Kind, maximum_enrolment

_LIVE = Options()


def analyse(
    protocol: Protocol,
    data_at_cut: DataAtCut,
    arm_history: ArmHistory,
    kind: Kind,
    seed: int,
    options: Options = _LIVE,
) -> Analysis:
    """Refit every model and apply the protocol's rules. The same inputs give the same output."""
    kind, cut = Kind(kind), data_at_cut.cut
    patients = courses(protocol, data_at_cut)
    observed = tally(protocol, patients)
    if options.estimator:
        fitted, evidence = None, options.estimator(protocol, patients, seed, options.effort)
    else:
        fitted = fit_models(protocol, patients, kind, seed, options)
        evidence = fitted.evidence
    if options.details or options.alerts:
        evidence = _with_toxicity_by_interval(protocol, evidence, protocol.regimens)
    elif kind is Kind.FINAL:  # A simulation keeps only its arms' final estimates.
        evidence = _with_toxicity_by_interval(protocol, evidence, [arm.arm for arm in arm_history.arms])
    advice = recommend(protocol, evidence, observed, arm_history, kind, cut, rank_all=options.details)
    trust = None
    if fitted and options.trust:
        trust = assess_trust(
            TrustInputs(patients, arm_history, fitted, observed, advice, kind, cut, seed), options.forecast
        )

    analysis = Analysis(
        trial_id=protocol.id,
        kind=kind,
        cut=cut,
        seed=seed,
        effort=options.effort,
        engine=protocol.engine if fitted else "quadrature",
        enrolled=observed.enrolled,
        maximum=maximum_enrolment(protocol, advice.history),
        pkpd=evidence.pkpd,
        model_weights=dict(evidence.model_weights),
        model_parameters={model: dict(values) for model, values in evidence.model_parameters.items()},
        arms=_arm_results(protocol, evidence, observed, advice, kind),
        assigned=evidence.assigned,
        candidates=dict(advice.candidates),
        add_arm=advice.add_arm,
        add_arm_reason=addition_reason(advice, protocol, kind),
        allocation={} if kind is Kind.FINAL else allocate(protocol, advice.history, observed.enrolled_by_arm),
        adaptation=advice.adaptation,
        p_more_deaths_pooled=observed.pooled_deaths.p_more,
        warnings=list(evidence.warnings),
        notes=alerts.notes(protocol, patients),
        data_gaps=data_gaps(protocol, patients, cut),
        cross_check=evidence.cross_check,
        trust=trust,
        diagnostics=fitted.pkpd.diagnostics if fitted else None,
        alerts_hold=protocol.alerts == "hold",
        toxicity_interval_ends_h=list(protocol.toxicity_edges_h[1:]),
    )
    if options.alerts:
        raised = raise_alerts(Repeatable(protocol, data_at_cut, patients, arm_history, options, fitted, analysis))
        analysis = analysis.model_copy(update={"alerts": raised})
    warnings = alerts.warnings(protocol, analysis, observed, patients, arm_history)
    return analysis.model_copy(update={"warnings": warnings})


def _with_toxicity_by_interval(protocol: Protocol, evidence: Evidence, regimens: Collection[str]) -> Evidence:
    if evidence.toxicity is None:
        return evidence
    filled = {
        name: evidence.regimens[name].model_copy(update={"toxicity_by_interval": evidence.toxicity.by_interval(index)})
        for index, name in enumerate(protocol.regimens)
        if name in regimens
    }
    return replace(evidence, regimens={**evidence.regimens, **filled})


def _arm_results(
    protocol: Protocol, evidence: Evidence, observed: Tally, advice: Recommendation, kind: Kind
) -> dict[str, ArmResult | ControlResult]:
    p_best = probability_best(advice.adaptation.rankings, advice.history.open_arms) if advice.adaptation else {}
    control = ControlResult(
        **dict(observed.counts[CONTROL]), efficacy=evidence.control_efficacy, mortality=evidence.control_mortality
    )
    return {CONTROL: control} | {
        name: ArmResult(
            **dict(observed.counts[name]),
            **dict(evidence.regimens[name]),
            p_more_deaths=arm.deaths.p_more,
            p_best=p_best.get(name),
            decision=advice.decisions[name],
            previous_decision=arm.previous,
            reason=arm_reason(arm, evidence.regimens[name], advice.decisions[name], protocol, kind),
            borderline=is_borderline(arm, protocol, kind),
        )
        for name, arm in advice.arms.items()
    }
