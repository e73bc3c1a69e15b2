"""Safety monitoring applies the toxicity rules between interims, after each new counted toxicity or death.

A check is not an analysis: it fits no efficacy model, and the comparison of deaths stops no arm in it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from models.arrays import Array
from models.effort import Effort
from models.pkpd.population import Population
from models.pkpd.specification import Structure, System
from models.pkpd.structural.language import parse, without_output
from rules.analysis.evidence import Estimator
from rules.analysis.reasons import observed_reason, overdose_reason
from rules.analysis.result import Result
from rules.analysis.subjects import subjects
from rules.analysis.tally import ObservedToxicity, tally
from rules.arms import ArmHistory
from rules.cut import DataAtCut, at_cut
from rules.follow_up import Course, counts_as_toxicity, courses
from rules.pkpd import Biomarker
from rules.protocol import Protocol
from rules.records import TrialData
from rules.wording import count_of

LEAST_DOSED = 3


class ArmSafety(Result):
    """One open arm at a safety check. The model's probabilities are None for an arm too small to be checked."""

    dosed: int
    toxicities: int
    acute_toxicities: int
    deaths: int
    p_acute_overdose: float | None
    p_cumulative_overdose: float | None
    p_observed_acute_overdose: float
    p_observed_cumulative_overdose: float
    fires: bool
    reason: str


class SafetyCheck(Result):
    """The monitoring rule applied to every open arm. It holds results by arm, so blinded roles must not see it."""

    trial_id: str
    cut: datetime
    seed: int
    arms: dict[str, ArmSafety]
    warnings: list[str]

    @property
    def fired(self) -> list[str]:
        """The arms to suspend."""
        return [name for name, arm in self.arms.items() if arm.fires]


@dataclass(frozen=True)
class OverdoseRisks:
    """For each tried regimen, the probabilities that acute and cumulative toxicity reach their limits."""

    regimens: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...] = ()


OverdoseModel = Callable[[Protocol, Sequence[Course], int, Effort], OverdoseRisks]


def fitted_risks(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> OverdoseRisks:
    """Fit the PK model and then TACT-PK. Toxicity does not depend on the biomarker, and a fit without it is quicker."""
    # Imported here so that the service's API, which only asks whether a check is due, loads no compiled model.
    from models.pkpd.fit import fit

    protocol = _without_biomarker(protocol)
    treated = subjects(protocol, courses)
    pkpd = fit(
        protocol.pkpd.model, treated, protocol.pkpd.initial, seed, effort, standard_errors=False, likelihood=False
    )
    individual = dict(zip((subject.id for subject in treated), pkpd.individual, strict=True))
    warnings = () if pkpd.summary.converged else ("The PK fit did not converge, so the exposures may be far off.",)
    return replace(risks_with(pkpd.population, individual, protocol, courses, seed, effort), warnings=warnings)


def risks_with(
    population: Population,
    individual: Mapping[str, Array],
    protocol: Protocol,
    courses: Sequence[Course],
    seed: int,
    effort: Effort,
) -> OverdoseRisks:
    """Fit TACT-PK alone, given the PK parameters. With the first two arguments bound, it is an `OverdoseModel`."""
    from models.toxicity import toxicity_by_quadrature
    from rules.analysis.model_inputs import ModelInputs

    protocol = _without_untried_regimens(protocol, courses)
    problem = ModelInputs.of(protocol, population, courses, effort).toxicity_problem(courses, individual)
    risks = toxicity_by_quadrature(problem, effort).overdose_risks
    return OverdoseRisks(dict(zip(protocol.regimens, risks, strict=True)))


def _without_untried_regimens(protocol: Protocol, courses: Sequence[Course]) -> Protocol:
    """The intervals stay the same, although an untried regimen may have set them."""
    needed = {protocol.reference_regimen, *(course.patient.arm for course in courses)}
    regimens = {name: regimen for name, regimen in protocol.regimens.items() if name in needed}
    toxicity = protocol.toxicity.model_copy(update={"intervals_h": protocol.toxicity_edges_h[:-1]})
    return protocol.model_copy(update={"regimens": regimens, "toxicity": toxicity})


def _without_biomarker(protocol: Protocol) -> Protocol:
    """A model in equations stays whole if its biomarker acts on the drug, or shares a parameter with it."""
    pkpd, structure, marker = protocol.pkpd, protocol.pkpd.model.structure, protocol.pkpd.biomarker_output
    others = {name: output for name, output in pkpd.outputs.items() if name != marker or name == pkpd.exposure_output}
    changes: dict[str, object]
    if isinstance(structure, Structure) and structure.turnover:
        kept, changes = replace(structure, turnover=None).parameters, {"pd_error": None}
    elif isinstance(structure, System) and marker and (equations := without_output(pkpd.text, marker, others)):
        kept = tuple(parse(equations).inputs)
        changes = {
            "equations": equations,
            "library": None,
            "outputs": others,
            "biomarker": Biomarker(),
            "covariate_references": {name: pkpd.typical_covariates[name] for name in structure.covariates},
            "doses_into": structure.doses_into,
            "normal": tuple(name for name in structure.normal if name in kept and name not in structure.covariates),
            "logit": tuple(name for name in structure.logit if name in kept),
        }
    else:
        return protocol
    alone = pkpd.model_copy(
        update={
            **changes,
            "no_variability": tuple(name for name in pkpd.no_variability if name in kept),
            "correlated": tuple(g for group in pkpd.correlated if len(g := tuple(n for n in group if n in kept)) > 1),
            "covariates": tuple(effect for effect in pkpd.covariates if effect.parameter in kept),
        }
    )
    lost = pkpd.typical_covariates.items() - alone.typical_covariates.items()
    if any(name in regimen.covariate_names for name, _ in lost for regimen in protocol.regimens.values()):
        # The typical patient's dose, and so the exposure that the priors describe, would change.
        return protocol
    known = alone.model.value_names
    values = {key: {n: v for n, v in getattr(pkpd, key).items() if n in known} for key in ("initial", "fixed")}
    return protocol.model_copy(update={"pkpd": alone.model_copy(update=values)})


def risks_from(estimator: Estimator) -> OverdoseModel:
    """Monitor with another design's model, such as a comparator's."""

    def risks(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> OverdoseRisks:
        regimens = estimator(protocol, courses, seed, effort).regimens
        return OverdoseRisks({name: (r.p_acute_overdose, r.p_cumulative_overdose) for name, r in regimens.items()})

    return risks


def check_safety(
    protocol: Protocol,
    data_at_cut: DataAtCut,
    history: ArmHistory,
    seed: int,
    effort: Effort = Effort.FULL,
    model: OverdoseModel = fitted_risks,
) -> SafetyCheck:
    """Apply the toxicity rules to each open arm with three dosed patients. The same inputs give the same output."""
    return check_courses(protocol, courses(protocol, data_at_cut), data_at_cut.cut, history, seed, effort, model)


def check_courses(
    protocol: Protocol,
    patients: Sequence[Course],
    cut: datetime,
    history: ArmHistory,
    seed: int,
    effort: Effort,
    model: OverdoseModel,
) -> SafetyCheck:
    """Do as `check_safety`, given the patients' courses at the cut."""
    observed = tally(protocol, patients)
    checked = [arm for arm in history.open_arms if observed.counts[arm].dosed >= LEAST_DOSED]
    risks = model(protocol, patients, seed, effort) if checked else OverdoseRisks({})
    arms = {}
    for name in history.open_arms:
        own, modelled = observed.toxicity[name], risks.regimens[name] if name in checked else None
        fires, reason = _verdict(protocol, own, modelled)
        arms[name] = ArmSafety(
            dosed=own.dosed,
            toxicities=own.cumulative,
            acute_toxicities=own.acute,
            deaths=sum(course.died for course in patients if course.patient.arm == name),
            p_acute_overdose=modelled[0] if modelled else None,
            p_cumulative_overdose=modelled[1] if modelled else None,
            p_observed_acute_overdose=own.p_acute,
            p_observed_cumulative_overdose=own.p_cumulative,
            fires=fires,
            reason=reason,
        )
    return SafetyCheck(trial_id=protocol.id, cut=cut, seed=seed, arms=arms, warnings=list(risks.warnings))


def _verdict(protocol: Protocol, own: ObservedToxicity, modelled: tuple[float, float] | None) -> tuple[bool, str]:
    if modelled is None:
        return False, f"Not checked: it has {count_of(own.dosed, 'dosed patient')}, and a check needs {LEAST_DOSED}."
    threshold, own_threshold = protocol.monitoring.stop_probability, protocol.toxicity.observed_stop_probability
    if max(modelled) < threshold and own_threshold and own.reach(own_threshold):
        return True, observed_reason(own, protocol, own_threshold)
    return max(modelled) >= threshold, overdose_reason(*modelled, protocol, threshold)


@dataclass(frozen=True, order=True)
class Trigger:
    """A counted adverse event or a death, which calls for a safety check."""

    at: datetime
    patient_id: str
    kind: str


def triggers(protocol: Protocol, data: TrialData) -> set[Trigger]:
    """Every counted adverse event and every death in the records.

    Control's count too, so that whether a check runs says nothing of a patient's arm.
    """
    events = (event for event in data.adverse_events if counts_as_toxicity(event, protocol))
    return {Trigger(event.onset_at, event.patient_id, "toxicity") for event in events} | {
        Trigger(outcome.died_at, outcome.patient_id, "death") for outcome in data.outcomes if outcome.died_at
    }


def calls_for_check(protocol: Protocol, before: TrialData, after: TrialData) -> bool:
    """Say whether the records have changed in a way that calls for a check under `monitoring.each_event`.

    A new or corrected event or death does. So does a dose that is entered after its patient's event, since only then
    does the event count as a toxicity, and the dose that makes an arm with a toxicity large enough to be checked.
    """
    if not protocol.monitoring.each_event:
        return False
    return bool(triggers(protocol, after) - triggers(protocol, before)) or bool(
        _checkable_toxicities(protocol, after) - _checkable_toxicities(protocol, before)
    )


def _checkable_toxicities(protocol: Protocol, data: TrialData) -> set[tuple[str, str, float, bool]]:
    """Each toxicity's patient, arm and time from the first dose, and whether the arm is large enough to be checked."""
    if not data.adverse_events or not (latest := data.latest_time()):
        return set()
    patients = courses(protocol, at_cut(data, latest))
    counts = tally(protocol, patients).counts
    return {
        (c.patient.patient_id, c.patient.arm, c.toxicity.time_h, counts[c.patient.arm].dosed >= LEAST_DOSED)
        for c in patients
        if c.toxicity and c.toxicity.event
    }
