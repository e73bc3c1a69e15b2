"""Every analysis raises these ten alerts, under any protocol. None changes a decision."""

from rules.analysis import data_alerts, harm_alerts
from rules.analysis.result import Alert

CODES = (
    *("observed_toxicity", "more_deaths", "severe_related_event", "added_exposure", "outlying_sample"),
    *("missing_follow_up", "death_after_discharge", "control_toxicity", "event_without_dose", "toxicity_misfit"),
)


def raise_alerts(run: data_alerts.Repeatable) -> list[Alert]:
    """Raise every alert, the gravest first: those that hold, and then the rest, each in the order of `CODES`. Among
    alerts of one kind, the one that names the most patients comes first.
    """
    protocol, analysis, courses = run.protocol, run.analysis, run.courses
    found = [
        *harm_alerts.observed_toxicity(protocol, analysis, courses),
        *harm_alerts.more_deaths(protocol, analysis, courses),
        *harm_alerts.severe_related_event(protocol, analysis, courses),
        *harm_alerts.added_exposure(protocol, analysis, run.history),
        *data_alerts.outlying_sample(run),
        *data_alerts.missing_follow_up(run),
        *data_alerts.death_after_discharge(run),
        *harm_alerts.control_toxicity(protocol, analysis, courses),
        *harm_alerts.event_without_dose(protocol, analysis, courses),
        *data_alerts.toxicity_misfit(run),
    ]
    return sorted(found, key=lambda alert: (not alert.holds, CODES.index(alert.code), -len(alert.patients)))
