"""Allocation reads with 100 trials of 1,000 patients stored, against those with one small trial.

The two servers are read in turn, so that whatever else the machine does falls on both alike.
"""

import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta

import numpy as np
import yaml

from app.intake.tables.batches import SourceFile
from app.reference import TRIAL_FOLDERS
from app.service.core import Service
from app.service.roles import Role
from app.service.trial import data_entry, trials
from benchmarks.tables import conclude, print_table
from tests.support.served import OPERATOR, Client, databases, scratch_settings, serving, token_for

SIZES = {"small": (1, 20), "large": (100, 1000)}
READS = 1500
MOST_SLOWDOWN = 2


def files(patients: int) -> list[SourceFile]:
    """Make an upload in which each patient has two doses and two samples."""
    tables = {
        "patients": ("patient_id,arm,randomised_at", {0: "{id},r2,{at}"}),
        "doses": ("patient_id,dosed_at,amount_mg", dict.fromkeys((1, 25), "{id},{at},100")),
        "samples": ("patient_id,sampled_at,analyte,value", dict.fromkeys((3, 9), "{id},{at},pk,0.8")),
    }
    start, found = datetime(2025, 1, 1, tzinfo=UTC), []
    for table, (header, rows) in tables.items():
        lines = (
            row.format(id=f"p{n}", at=(start + timedelta(hours=n + after_h)).isoformat())
            for n in range(patients)
            for after_h, row in rows.items()
        )
        found.append(SourceFile(f"{table}.csv", "\n".join([header, *lines]).encode(), table))
    return found


def fill(service: Service, count: int, patients: int) -> None:
    protocol, upload = yaml.safe_load((TRIAL_FOLDERS / "toxic-arms" / "protocol.yaml").read_bytes()), files(patients)
    protocol["enrolment"] |= {"maximum": 2000, "interim_every": 1500}
    for number in range(count):
        trials.register(service, OPERATOR, protocol | {"id": f"T{number}"})
        data_entry.upload(service, OPERATOR, f"T{number}", upload)


def measure(database: str) -> dict[str, list[float]]:
    """Times in ms. The first round is left out, since a machine's first read of a trial is audited."""
    with ExitStack() as stack:
        clients, times_ms = {}, {size: [] for size in SIZES}
        for size, (count, patients) in SIZES.items():
            settings = stack.enter_context(scratch_settings(database))
            with closing(Service(settings)) as service:
                fill(service, count, patients)
                token = token_for(service, Role.RANDOMISER)
            clients[size] = stack.enter_context(
                closing(Client(stack.enter_context(serving(settings, "--no-worker")), token))
            )
        for read in range(-SIZES["large"][0], READS):
            for size, client in clients.items():
                started = time.perf_counter()
                status, allocation = client.send("GET", f"/v1/trials/T{read % SIZES[size][0]}/allocation")
                times_ms[size] += [1000 * (time.perf_counter() - started)] * (read >= 0)
                assert status == 200 and allocation["probabilities"]
        return times_ms


def main() -> None:
    rows = []
    for database in databases():
        small, large = (float(np.median(times)) for times in measure(database).values())
        rows.append([database, small, large, large / small])
    header = ["Database", "One trial of 20 (ms)", "100 trials of 1,000 (ms)", f"Ratio (at most {MOST_SLOWDOWN})"]
    print_table(f"Allocation reads: medians of {READS:,}", header, rows)
    conclude([f"{row[0]}: reads take {row[3]:.2f} times as long" for row in rows if row[3] > MOST_SLOWDOWN])


if __name__ == "__main__":
    main()
