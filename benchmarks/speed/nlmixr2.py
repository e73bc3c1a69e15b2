"""The paper's model in equations, fitted to the `weak-effect` trial here and by nlmixr2's SAEM at its defaults.

It needs an Rscript on the path that has nlmixr2est, such as conda-forge's r-nlmixr2est. R takes several CPU minutes.
"""

import math
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.speed.pkpd_fit import cpu_seconds
from benchmarks.tables import conclude, print_table, skip
from models.pkpd.fit import fit
from rules.analysis.subjects import subjects
from rules.follow_up import courses
from tests.support.pkpd_equations import shipped_trial

LARGEST_DIFFERENCE, LEAST_SPEED_UP = 0.10, 50.0
# Both fits start from the protocol's initial values, with the same SD of 0.4 between patients.
SCRIPT = """
suppressMessages({{library(rxode2); library(nlmixr2est)}})
setRxThreads(1)
model <- function() {{
  ini({{
    {initial}
    pk.sd <- 0.3
    pd.sd <- 0.3
  }})
  model({{
    {parameters}
    {equations}
    pk ~ prop(pk.sd)
    pd ~ prop(pd.sd)
  }})
}}
events <- read.csv("events.csv")
seconds <- system.time(found <- nlmixr2(model, events, "saem", saemControl(print = 0)))
write.csv(data.frame(
  name = c(names(fixef(found)), "cpu_s", "saem_share"),
  value = c(fixef(found), seconds[["user.self"]] + seconds[["sys.self"]], found$time$saem / seconds[["elapsed"]])
), "found.csv")
cat(as.character(packageVersion("nlmixr2est")), file = "version.txt")
"""


def has_nlmixr2() -> bool:
    command = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'nlmixr2est')))"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def events(patients) -> pd.DataFrame:
    """The rows of the fit. A sample at a dose's instant comes first, and proportional error can use no zero."""
    rows = []
    for number, subject in enumerate(patients, 1):
        dosing = subject.dosing
        for name in ("pk", "pd"):
            seen = subject.observations(name)
            assert not seen.censored.any()
            usable = (seen.value > 0) & ((seen.time_h > 0) | (name == "pd"))
            rows += [(number, t, 0, 0, y, name) for t, y in zip(seen.time_h[usable], seen.value[usable], strict=True)]
        rows += [(number, t, 1, mg, None, "depot") for t, mg in zip(dosing.time_h, dosing.amount_mg, strict=True)]
    return pd.DataFrame(rows, columns=["ID", "TIME", "EVID", "AMT", "DV", "CMT"]).sort_values(["ID", "TIME", "EVID"])


def by_nlmixr2(pkpd, patients) -> tuple[pd.Series, str]:
    names = pkpd.model.parameters
    script = SCRIPT.format(
        initial="\n".join(f"l{name} <- log({pkpd.initial[name]}); eta.{name} ~ 0.16" for name in names),
        parameters="\n".join(f"{name} <- exp(l{name} + eta.{name})" for name in names),
        equations=pkpd.text.replace(" = ", " <- "),
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        events(patients).to_csv(folder / "events.csv", index=False)
        (folder / "fit.R").write_text(script)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stdout[-2000:] + done.stderr[-2000:])
        return pd.read_csv(folder / "found.csv", index_col="name").value, (folder / "version.txt").read_text()


def main() -> list[str]:
    _, data, protocol = shipped_trial("weak-effect")
    pkpd, patients = protocol.pkpd, subjects(protocol, courses(protocol, data))
    work = partial(fit, pkpd.model, patients, pkpd.initial, 1)
    ours_s, ours = cpu_seconds(work, repeats=3), work().population.values
    theirs, version = by_nlmixr2(pkpd, patients)
    rows, misses = [], []
    for name in pkpd.model.parameters:
        expected = math.exp(theirs[f"l{name}"])
        difference = ours[name] / expected - 1
        rows.append([name, ours[name], expected, f"{difference:+.1%}"])
        misses += [f"{name} differs by {difference:.0%}"] * (abs(difference) > LARGEST_DIFFERENCE)
    ratio, saem_s = theirs["cpu_s"] / ours_s, theirs["cpu_s"] * theirs["saem_share"]
    rows.append(["CPU s, without compiling", ours_s, theirs["cpu_s"], f"{ratio:.0f} times"])
    rows.append(["The same, with nlmixr2's SAEM step alone", ours_s, saem_s, f"{saem_s / ours_s:.0f} times"])
    print_table(f"Against nlmixr2est {version}", ["Value", "Here", "nlmixr2", "Difference"], rows)
    return misses + [f"the fit is only {ratio:.0f} times as fast"] * bool(ratio < LEAST_SPEED_UP)


if __name__ == "__main__":
    if not has_nlmixr2():
        skip("R with nlmixr2est")
    conclude(main())
