import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from models.incidence import cumulative_incidence

SURVFIT = """
stays <- read.table(commandArgs(TRUE)[1], header = TRUE)
fit <- survival::survfit(survival::Surv(time, factor(status, 0:2)) ~ 1, data = stays)
write.csv(data.frame(time = fit$time, discharge = fit$pstate[, 2], death = fit$pstate[, 3]), row.names = FALSE)
"""


def test_a_death_lowers_the_incidence_of_discharge_where_censoring_does_not():
    time = np.array([1.0, 2, 3, 4])
    _, with_death = cumulative_incidence(time, np.array([1, 2, 1, 0]), causes=2)
    _, with_censoring = cumulative_incidence(time, np.array([1, 0, 1, 0]), causes=2)
    assert with_death[:, -1] == pytest.approx([1 / 2, 1 / 4])
    assert with_censoring[:, -1] == pytest.approx([1 / 4 + 3 / 8, 0])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with its survival package")
def test_incidence_on_the_sir3_stays_matches_r_survival(shared):
    path = shared / "data/public/survival/sir.adm.txt"
    printed = subprocess.run(["Rscript", "-e", SURVFIT, path], capture_output=True, text=True, check=True).stdout
    expected, stays = pd.read_csv(io.StringIO(printed)), pd.read_csv(path, sep=" ")
    times, incidence = cumulative_incidence(stays["time"].to_numpy(float), stays["status"].to_numpy(), causes=2)
    assert times.tolist() == expected["time"].tolist()
    assert incidence == pytest.approx(expected[["discharge", "death"]].to_numpy().T, abs=1e-12)
