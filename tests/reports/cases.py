"""Trials that put the reports under strain. Each is analysed once, and each of its reports rendered once."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property

from app.intake.folders import load_folder
from app.reference import TRIAL_FOLDERS
from models.effort import Effort
from reports.closed import closed_report
from reports.context import Access, AllocationPoint, AuditHead, ReportContext
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import DataAtCut, at_cut
from rules.protocol import Protocol
from rules.records import AdverseEvent, TrialData
from rules.schedule import Kind, final_cut
from rules.simulation import Cohort, builtin_scenario

NOW = datetime(2028, 3, 1, 9, 30, tzinfo=UTC)
FOLDER_CONTEXT = ReportContext(NOW, self_signed=True)
SERVICE_CONTEXT = ReportContext(
    NOW,
    self_signed=True,
    analysis_number=1,
    run_id=7,
    protocol_version=2,
    audit_head=AuditHead(412, "5e" * 32),
    access=(Access("statistician-one", "statistician"), Access("chair-one", "dsmb_chair")),
    open_queries=3,
    versions={"prop-trial": "1.0.0", "numpy": "9.8.7"},
)
WITH_TRUST = Options(Effort.QUICK, cross_check=False, forecast=False)
NO_FIT_PLOTS = replace(WITH_TRUST, details=False)

AWKWARD_TITLE = '<b>Bold</b> & {{ 7 * 7 }} {% raw %} $x^2$ "quoted" back\\slash Δοκιμή Испытание 試験'
AWKWARD_TERM = '<img src="file:///nowhere.png"> $\\alpha$'
LONG_NAMES = (
    "_Low dose, twice: the pilot schedule carried over from the first-in-human study",
    '<i>Low</i> dose {{ four }} times, $\\frac{1}{2}$ of the reference, "as before"',
    "Χαμηλή δόση για έξι ημέρες, με παρακολούθηση της νεφρικής λειτουργίας",
    "Средняя доза в течение двух суток с контролем функции печени и почек",
    "中等剂量连续四天给药并每日监测肝肾功能以及心电图变化的标准方案",
    "جرعة متوسطة لمدة ستة أيام مع مراقبة وظائف الكلى",
    "HIGH_DOSE_SHORT_COURSE_WITHOUT_LOADING_OR_RENAL_ADJUSTMENT_AMENDMENT_NUMBER_TWO",
    "High dose for four days, with therapeutic drug monitoring on days two and three",
    "High dose for six days, held in reserve until a lower dose has proved too weak",
)


@dataclass(frozen=True)
class Case:
    protocol: Protocol
    data: DataAtCut
    analysis: Analysis
    context: ReportContext = FOLDER_CONTEXT

    @cached_property
    def pdf(self):
        return closed_report(self.protocol, self.data, self.analysis, self.context)


def analysed(protocol, data, kind=Kind.INTERIM, options=WITH_TRUST, history=None, context=FOLDER_CONTEXT):
    analysis = analyse(protocol, data, history or ArmHistory.at_start(protocol), kind, 1, options)
    return Case(protocol, data, analysis, context)


def amended(protocol, **changes):
    """A mapping changes some keys of a section, and anything else replaces the value."""
    document = protocol.model_dump()
    for key, value in changes.items():
        document[key] = document[key] | value if isinstance(value, dict) and key != "regimens" else value
    return Protocol.model_validate(document)


@cache
def toxic_arms_data():
    folder = load_folder(TRIAL_FOLDERS / "toxic-arms", NOW)
    return folder.protocol, at_cut(folder.data, datetime(2026, 5, 15, 17, tzinfo=UTC))


@cache
def toxic_arms():
    protocol, data = toxic_arms_data()
    equal = AllocationPoint(data.data.patients[0].randomised_at, 0, dict.fromkeys(("control", "r2", "r6", "r8"), 0.25))
    context = replace(SERVICE_CONTEXT, allocations=[equal], on_treatment={"r6": ["101-040"], "r2": ["102-038"]})
    return analysed(protocol, data, options=replace(WITH_TRUST, forecast=True), context=context)


@cache
def competing_risks():
    efficacy = {"model": "competing_risks", "adjust_for": ["calendar_time", "weight_kg"]}
    data = simulated(toxic_arms_data()[0], 60, scenario="1")
    protocol = amended(toxic_arms_data()[0], efficacy=efficacy)
    return analysed(protocol, at_cut(data, final_cut(protocol, data)), options=NO_FIT_PLOTS)


def simulated(protocol, patients, scenario="3"):
    """Patients taking the starting arms in turn, of whom every seventh has a serious event and every eleventh dies."""
    arms = ("control", *protocol.starting_regimens)
    truth = builtin_scenario(scenario).model_copy(update={"targets": None})
    data = Cohort(protocol, truth, 5).records_of({i: arms[i % len(arms)] for i in range(patients)})
    enrolled = sorted(data.patients, key=lambda patient: patient.randomised_at)
    deaths = {p.patient_id: p.randomised_at + timedelta(hours=130) for p in enrolled[4::11]}
    events = [
        AdverseEvent(p.patient_id, p.randomised_at + timedelta(hours=100), AWKWARD_TERM, 3 + i % 2, True, False, i == 0)
        for i, p in enumerate(enrolled[::7])
    ]
    return replace(
        data,
        patients=tuple(
            replace(
                p, site=("Lyon", "Αθήνα", "東京")[i % 3 if i % 4 else 0], covariates={"weight_kg": 55.0 + i * 7 % 50}
            )
            for i, p in enumerate(enrolled)
        ),
        adverse_events=(*data.adverse_events, *events),
        outcomes=tuple(replace(o, died_at=deaths.get(o.patient_id)) for o in data.outcomes),
    )


@cache
def eight_arms():
    """A second, amended interim with long names in several scripts, and a warning that names every arm."""
    plain, _ = toxic_arms_data()
    protocol = amended(
        plain,
        id="EIGHT-ARMS-WITH-AN-IDENTIFIER-AS-LONG-AS-THE-PROTOCOL-ALLOWS-001",
        title=AWKWARD_TITLE + " A platform trial of eight regimens in critically ill adults." * 3,
        regimens=dict(zip(LONG_NAMES, plain.model_dump()["regimens"].values(), strict=True)),
        starting_regimens=[*LONG_NAMES[:2], *LONG_NAMES[3:]],
        reference_regimen=LONG_NAMES[4],
        enrolment={"maximum": 160, "interim_every": 36, "planned_per_month": 12},
    )
    data = simulated(protocol, 72)
    first, second = (at_cut(data, data.patients[n - 1].randomised_at) for n in (36, 72))
    context = replace(
        SERVICE_CONTEXT,
        analysis_number=2,
        amended_reason="A discharge time was corrected after signing.",
        previous=[analysed(protocol, first, options=Options.bare()).analysis],
        allocations=[
            AllocationPoint(
                data.patients[0].randomised_at, 0, dict.fromkeys(("control", *protocol.starting_regimens), 1 / 9)
            )
        ],
    )
    case = analysed(protocol, second, options=NO_FIT_PLOTS, context=context)
    more = [f"Remark {n} concerns {', '.join(LONG_NAMES)}." for n in range(1, 5)]
    return replace(case, analysis=case.analysis.model_copy(update={"warnings": [*case.analysis.warnings, *more]}))


@cache
def final():
    """After an adopted interim that stopped two arms and added one."""
    interim = toxic_arms()
    protocol, data = interim.protocol, interim.data.data
    history = interim.analysis.adopted(ArmHistory.at_start(protocol), interim.data.cut)
    context = replace(interim.context, analysis_number=2, previous=[interim.analysis], on_treatment={})
    return analysed(
        protocol, at_cut(data, final_cut(protocol, data)), Kind.FINAL, Options.bare(), history=history, context=context
    )


@cache
def safety_review():
    protocol, data = toxic_arms_data()
    context = replace(SERVICE_CONTEXT, provisional=True, self_signed=False)
    return analysed(protocol, data, Kind.SAFETY, Options.bare(), context=context)


@cache
def no_events():
    protocol, data = toxic_arms_data()
    outcomes = tuple(replace(outcome, discharged_at=None) for outcome in data.data.outcomes)
    return analysed(
        protocol, at_cut(replace(data.data, adverse_events=(), outcomes=outcomes), data.cut), options=NO_FIT_PLOTS
    )


@cache
def no_biomarker():
    protocol, data = toxic_arms_data()
    protocol = amended(protocol, pkpd={"pd_error": None, "initial": {"ka": 2, "cl": 5, "v": 100}})
    samples = tuple(
        replace(s, value=None, lloq=0.5) if s.value < 0.5 else s for s in data.data.samples if s.analyte == "pk"
    )
    return analysed(protocol, at_cut(replace(data.data, samples=samples), data.cut))


@cache
def nobody_dosed():
    protocol, data = toxic_arms_data()
    return analysed(protocol, at_cut(TrialData(data.data.patients[:5]), data.cut))


@cache
def all_stopped():
    protocol, data = toxic_arms_data()
    protocol = amended(protocol, toxicity={"acute_limit": 0.05, "cumulative_limit": 0.1})
    return analysed(protocol, data, options=Options.bare())
