import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import pytest

from models.distributions import Summary
from models.pkpd.results import AnalyteDiagnostics, Curve, Residuals
from reports.figures import bars, fit, outcomes
from reports.figures.style import legend, panels, svg_figure
from reports.fit import fit_page
from tests.reports import cases

TYPED = ["_first", "$x^2$ and $\\bad{$", "<script>&amp;", "{{ 1 + 1 }}", "Δόση Доза 剂量 جرعة"]


@svg_figure
def labelled(names):
    figure, (plot,) = panels(legend_in=0.6)
    legend(figure, [(plot.plot([0, 1])[0], name) for name in names], columns=2)
    return figure


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).findall(".//{*}text")]


def residuals(weighted):
    n = len(weighted)
    values = [float(i) for i in range(n)]
    return Residuals([str(i) for i in range(n)], values, values, [False] * n, values, values, weighted)


def test_text_stays_text_as_typed():
    assert texts(labelled(TYPED))[-len(TYPED) :] == TYPED
    assert texts(labelled(["bell\x07"]))[-1] == "bell\ufffd"


def test_a_plot_has_nothing_that_a_content_security_policy_forbids():
    case = cases.toxic_arms()
    svg = outcomes.benefit_against_risk(case.protocol, case.analysis, {name: name for name in case.protocol.regimens})
    for element in ElementTree.fromstring(svg).iter():
        assert element.tag.split("}")[1] in {"svg", "g", "defs", "path", "use", "text", "clipPath", "rect"}
        assert "style" not in element.attrib
        assert element.get("href", "#").startswith("#")


def test_threads_get_the_same_plot_and_leave_matplotlibs_settings_alone():
    with matplotlib.rc_context({"svg.fonttype": "path", "font.size": 30}):
        with ThreadPoolExecutor(4) as pool:
            drawn = set(pool.map(labelled, [TYPED] * 6))
        assert matplotlib.rcParams["font.size"] == 30
    assert drawn == {labelled(TYPED)}


def test_bars_are_drawn_to_scale():
    gauge = ElementTree.fromstring(bars.gauge(0.45, [0.2, 0.8], width_pt=100))
    assert [float(bar.get("width")) for bar in gauge.findall("{*}rect")] == [100, 45]
    assert [float(re.match(r"M(\S+)", line.get("d"))[1]) for line in gauge.findall("{*}path")] == [20, 80]
    gain = Summary(0.1, -0.12, 0.31)
    assert bars.span_of([gain, None], margin=0.1) == (-0.2, 0.4)
    point = ElementTree.fromstring(bars.interval(gain, (-0.2, 0.4), width_pt=100)).find("{*}circle")
    assert float(point.get("cx")) == pytest.approx(50)


def test_a_thinned_cloud_keeps_its_outlier():
    weighted = [0.0] * 20_000
    weighted[777] = 9.0
    svg = fit.goodness_of_fit(residuals(weighted))
    clouds = [p.get("d") for p in ElementTree.fromstring(svg).findall(".//{*}path") if p.get("d").count("M") > 100]
    assert [cloud.count("M") for cloud in clouds] == [1200] * 4
    assert len(set(re.findall(r"M \S+ (\S+)", clouds[2]))) == 2
    assert fit.is_thinned(residuals(weighted))


def test_the_patients_shown_run_from_the_best_fitted_to_the_worst():
    curves = [Curve(str(i), [0.0], [0.0], [0.0]) for i in range(5)]

    def shown(subjects):
        found = replace(residuals([[1.0, -5.0, 0.1, 2.0, 3.0][int(each)] for each in subjects]), subject=list(subjects))
        return [curve.subject for curve in fit.chosen_curves(AnalyteDiagnostics(found, curves, []), most=3)]

    assert shown("0011223344") == ["2", "3", "1"]
    assert shown("001123344")[0] == "0"  # patient 2 has one measurement, and so no curve to show


def test_the_fit_page_holds_every_plot_and_fetches_nothing():
    analysis = cases.no_biomarker().analysis
    page = fit_page("<script>x</script>", analysis.pkpd, analysis.diagnostics)
    assert page.count("<svg") == 4
    for caption in ("Observed against predicted", "Visual predictive check", "Individual fits", "by iteration"):
        assert caption in page
    assert "<script" not in page
    assert not re.findall(r'(?:src|href)="[^#]|url\([^#]|@import', page)


def test_the_fit_page_leads_with_a_failure_to_converge():
    summary = replace(cases.no_biomarker().analysis.pkpd, converged=False, warnings=["Try <other> values."])
    page = fit_page("Title", summary, None)
    assert page.index("did not converge") < page.index("Try &lt;other&gt; values.") < page.index("Estimates")
