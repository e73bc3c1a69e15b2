"""Print simulations and calibrations as tables on standard output."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from reports.design import calibration_tables, tables
from reports.design.tables import Results, Table

_WIDE = 1000


def print_simulation(results: Results) -> None:
    overview = tables.overview([results])
    headline = [[name, value] for name, value in zip(overview.header[3:], overview.rows[0][3:], strict=True)]
    title = f"Scenario {results['scenario']}, {tables.design_label(results)} (Monte Carlo errors in brackets)"
    speed = ["CPU seconds a trial", f"{results['cpu_seconds_per_trial']:.3f}"]
    print_table(title, Table(["Measure", "Value"], [*headline, *tables.further(results).rows, speed]))
    if results["estimates"]:
        print_table("Decisions, in percent of trials (* marks a target)", tables.decisions(results))
    print_table("Estimates at the final analysis", tables.estimates(results), text_columns=2)
    print_table("Toxicity by the end of each dosing interval", tables.toxicity_by_interval(results))
    print_table("Population PK/PD", tables.pkpd(results))


def print_overview(simulations: Sequence[Results]) -> None:
    print_table("Simulations (Monte Carlo errors in brackets)", tables.overview(simulations), text_columns=3)


def print_calibration(results: Mapping[str, Any]) -> None:
    target, bounds = f"{results['target']['false_graduation']:g}%", "(exact 95% bounds in brackets)"
    print_table(f"Search for {target} false graduation {bounds}", calibration_tables.search(results))
    if fresh := results["confirmation"]:
        title = f"On fresh trials, with seed {fresh['seed']}: {calibration_tables.VERDICTS[results['verdict']]}"
        print_table(title, calibration_tables.confirmation(results), text_columns=2)


def print_table(title: str, table: Table, text_columns: int = 1) -> None:
    """Print a table at its full width.

    A narrow terminal then wraps the lines, where Rich would cut the numbers short.
    """
    if not table.rows:
        return
    shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, name in enumerate(table.header):
        widest = max(*(Text(row[index]).cell_len for row in table.rows), *map(len, name.split() or [""]))
        shown.add_column(Text(name), justify="left" if index < text_columns else "right", max_width=max(widest, 12))
    for row in table.rows:
        shown.add_row(*map(Text, row))
    Console(width=_WIDE).print(Text(title, style="bold"), shown, "", sep="\n")
