"""Puts one subject's rows on one clock, and reads their doses, resets and steady states.

A reset (EVID 3 or 4), or an occasion (OCC) whose clock restarts, begins a new period. A period whose times overlap
the last one's is moved later by whole days, so that the subject has a single clock that only runs forward.

A model's `t` is the file's TIME, except that a reset on a clock that runs on sets it back to 0, with the states.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from app.intake import limits
from app.intake.formats.nonmem_rows import Rows, code
from app.intake.text import is_missing
from models.pkpd.data import Dosing, Reset
from models.pkpd.specification import Route

RESETS = (3, 4)
# A sample is moved this far to put it on the other side of a dose or a reset that has the same time.
_AN_INSTANT_H = 1e-7
_DAY_H = 24.0
# An occasion's clock has restarted if it begins within this share of the last occasion's span.
_RESTART_SHARE = 0.1


@dataclass(frozen=True)
class Timeline:
    """`time_h` gives each row's time on the subject's one clock."""

    dosing: Dosing
    time_h: dict[int, float]


class DoseReader:
    """`route` is None for a model in equations, which takes a dose as an infusion if the row says so."""

    def __init__(self, rows: Rows, route: Route | None, *, uses_time: bool) -> None:
        self._rows, self._route, self._uses_time, self._doses_left = rows, route, uses_time, limits.MAX_ROWS

    def timeline(self, label: str, indices: Sequence[int], dosed: Collection[int], drug: Collection[int]) -> Timeline:
        """Read a subject's rows. `dosed` are the file's dose rows, and `drug` those with a measured concentration."""
        time_h: dict[int, float] = {}
        doses: dict[float, tuple[float, float, float]] = {}
        resets: dict[float, Reset] = {}
        for period in self._periods(indices):
            start_h, shift_h, origin_h = min(map(self._rows.time_h, period)), 0.0, 0.0
            if time_h:
                if (end_h := max(time_h.values())) > start_h or start_h in (time_h[i] for i in time_h if i in dosed):
                    shift_h = _DAY_H * (math.floor((end_h - start_h) / _DAY_H) + 1)
                if end_h <= start_h and start_h and self._uses_time:
                    cause = "is a reset, so t in the equations starts again from 0; to keep t running, leave it out"
                    self._rows.note(period[0], "EVID", cause)
                origin_h = shift_h if end_h > start_h else start_h + shift_h
                start_h += shift_h
                resets[start_h] = Reset(start_h, model_time_h=start_h - origin_h)
                time_h = {index: min(at_h, start_h - _AN_INSTANT_H) for index, at_h in time_h.items()}
                # As in NONMEM, a reset cancels the additional doses that are still to come.
                doses = {at_h: dose for at_h, dose in doses.items() if at_h < start_h}
            time_h |= {index: self._rows.time_h(index) + shift_h for index in period}
            for index in (index for index in period if index in dosed):
                self._read_dose(label, index, time_h[index], origin_h, doses, resets)
            self._order_ties(period, dosed, drug, time_h, doses)
            if not any(index in dosed for index in period) and any(index in drug for index in period):
                self._rows.note(period[0], "ID", "has concentrations, but no doses" + " since a reset" * bool(resets))
        times_h, amount, duration_h = np.array(sorted(doses.values()), dtype=float).reshape(-1, 3).T.copy()
        in_order = tuple(resets[at_h] for at_h in sorted(resets))
        return Timeline(Dosing(times_h, amount, duration_h, resets=in_order), time_h)

    def _periods(self, indices: Sequence[int]) -> list[list[int]]:
        rows, by_reset = self._rows, [[indices[0]]]
        for index in indices[1:]:
            if rows.numbers["EVID"][index] in RESETS:
                by_reset.append([])
            by_reset[-1].append(index)
        periods = [period for part in by_reset for period in self._by_clock(part)]
        for first, *others in periods[1:]:
            if rows.numbers["EVID"][first] in RESETS:
                for index in (index for index in others if rows.time_h(index) < rows.time_h(first)):
                    rows.note(index, "TIME", "is before the reset that it follows; sort the rows", error=True)
        return periods

    def _by_clock(self, indices: list[int]) -> list[list[int]]:
        """Split rows where an occasion's clock restarts. Occasions that follow on from one another stay together."""
        rows, occasions, name = self._rows, defaultdict(list), ""
        for index in indices if "OCC" in rows.frame.cells else ():
            name = name if is_missing(cell := rows.frame.cells["OCC"][index]) else code(cell)
            occasions[name].append(index)
        if len(occasions) < 2:
            return [indices]
        first, *later = occasions.values()
        periods = [first]
        for own in later:
            (first_h, last_h), (start_h, end_h) = self._span_h(own), self._span_h(periods[-1])
            if first_h >= end_h or last_h <= start_h:
                periods[-1] = sorted(periods[-1] + own)
            elif first_h <= start_h + _RESTART_SHARE * (end_h - start_h):
                rows.note(own[0], "OCC", "restarts the clock, so the drug of earlier occasions counts as washed out")
                periods.append(own)
            else:
                rows.refuse(own[0], "OCC", "occasions whose clocks overlap without restarting")
                periods[-1] = sorted(periods[-1] + own)
        return periods

    def _span_h(self, indices: Sequence[int]) -> tuple[float, float]:
        times_h = list(map(self._rows.time_h, indices))
        return min(times_h), max(times_h)

    def _read_dose(
        self,
        label: str,
        index: int,
        time_h: float,
        origin_h: float,
        doses: dict[float, tuple[float, float, float]],
        resets: dict[float, Reset],
    ) -> None:
        rows, frame = self._rows, self._rows.frame
        amount, rate, extra, interval_h, steady = (
            rows.numbers[role][index] or 0.0 for role in ("AMT", "RATE", "ADDL", "II", "SS")
        )
        duration_h = self._duration_h(index, amount, rate)
        if steady not in (0, 1):
            return rows.refuse(index, "SS", "a kind of steady state other than SS 1")
        if not amount:
            # The steady state of a constant infusion, which ends at this row.
            resets[time_h] = Reset(time_h, _DAY_H, rate * _DAY_H, _DAY_H, model_time_h=time_h - origin_h)
            return None
        if extra < 0 or extra != int(extra) or extra >= self._doses_left:
            return frame.error(index, "ADDL", f"must be a whole number, and keep the doses within {limits.MAX_ROWS:,}")
        if (extra or steady) and interval_h <= 0:
            return frame.error(index, "ADDL" if extra else "SS", "needs II, the hours between doses, above 0")
        if steady or (interval_h > 0 and not extra and rows.conventions.steady_state):
            resets[time_h] = Reset(time_h, interval_h, amount, duration_h, model_time_h=time_h - origin_h)
        elif interval_h and not extra:
            rows.note(
                index, "II", "has no ADDL, so the row is one dose; if it marks a steady state, pass --steady-state"
            )
        self._doses_left -= int(extra) + 1
        for repeat in range(int(extra) + 1):
            at_h = time_h + repeat * interval_h
            if at_h in doses:
                at_h += rows.time_h(index) - time_h
                cause = f"gives subject {label} a second dose at {at_h:g} h; if the clock restarts, use OCC or EVID 4"
                return frame.error(index, "TIME", cause)
            doses[at_h] = (at_h, amount, duration_h)
        return None

    def _duration_h(self, index: int, amount: float, rate: float) -> float:
        rows, duration_h = self._rows, self._rows.numbers["DUR"][index] or 0.0
        if rate < 0:
            rows.refuse(index, "RATE", "an estimated rate or duration (RATE -1 or -2)")
        elif duration_h < 0:
            rows.frame.error(index, "DUR", "must not be negative")
        elif rate and duration_h and not math.isclose(amount / rate, duration_h, rel_tol=0.01):
            rows.frame.error(index, "RATE", "disagrees with the row's amount and duration")
        elif (rate or duration_h) and self._route not in ("infusion", None):
            cause = f"makes this dose an infusion, but the route is {self._route}"
            rows.note(index, "RATE" if rate else "DUR", cause, error=True)
        return duration_h or (amount / rate if rate > 0 else 0.0)

    def _order_ties(
        self,
        period: Sequence[int],
        dosed: Collection[int],
        drug: Collection[int],
        time_h: dict[int, float],
        doses: dict[float, tuple[float, float, float]],
    ) -> None:
        """Settle the rows that share a dose's time. A sample is the trough, unless the rows' order is to be followed.

        Only a bolus or a steady state changes the concentration at once, so no other dose moves a sample.
        """
        rows, dose_row = self._rows, {time_h[index]: index for index in period if index in dosed}
        for index in (index for index in period if index not in dosed and time_h[index] in dose_row):
            dose, duration_h = dose_row[time_h[index]], doses.get(time_h[index], (0, 0, math.inf))[2]
            after_bolus = index > dose and self._route != "oral" and not duration_h
            if not rows.conventions.row_order:
                if after_bolus and index in drug:
                    cause = "is that of a bolus, so the sample counts as drawn before it; for a peak, pass --row-order"
                    rows.note(index, "TIME", cause)
            elif after_bolus:
                time_h[index] += _AN_INSTANT_H
            elif index < dose and rows.numbers["SS"][dose]:
                time_h[index] -= _AN_INSTANT_H
