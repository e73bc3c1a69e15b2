"""Reads a folder's optional `arms` table, which says when each arm opened and closed, and why."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from app.intake.files.frames import Frame, Layout, read_frame
from app.intake.files.sheets import Unpacker, check_row_limit, read_bounded
from app.intake.limits import refusal
from app.intake.tables.readers import read_arms, read_past_times
from app.intake.text import shown, simplified
from app.intake.values.times import in_words
from app.intake.values.words import read_words
from app.problems import InvalidInputError, Problem
from rules.arms import Arm, ArmHistory, Decision
from rules.protocol import CONTROL, Protocol

ARM_COLUMNS = ("arm", "opened_at", "closed_at", "decision")

_LAYOUT = Layout({simplified(column): column for column in ARM_COLUMNS}, ARM_COLUMNS, warn_of_unused=False)
_DECISIONS = {simplified(decision): decision for decision in Decision}


def read_history(paths: Sequence[Path], protocol: Protocol, now: datetime) -> ArmHistory:
    """Read the one file or sheet named `arms` among `paths`. A starting regimen that it leaves out is open."""
    sheets = []
    for path in paths:
        try:
            sheets += Unpacker().sheets(shown(path.name), read_bounded(path))
        except InvalidInputError:
            # A bundle's faults have been reported with its tables.
            if simplified(path.stem) == "arms":
                raise
    sheets = [sheet for sheet in sheets if sheet.most_rows and "arms" in map(simplified, sheet.name.split("/"))]
    if not sheets:
        return ArmHistory.at_start(protocol)
    if len(sheets) > 1:
        raise refusal("is a second arms table; keep one", sheets[1].file)
    check_row_limit(sheets)
    frame = read_frame(sheets[0], _LAYOUT)
    arms = _arms(frame, protocol, now)
    errors: list[Problem] = [problem for problem in frame.problems if problem.severity == "error"]
    if errors:
        raise InvalidInputError(errors)
    return ArmHistory((*(Arm(name) for name in protocol.starting_regimens if name not in arms), *arms.values()))


def _arms(frame: Frame, protocol: Protocol, now: datetime) -> dict[str, Arm]:
    names = read_arms(frame, (CONTROL, *protocol.regimens))
    opened, closed = (read_past_times(frame, column, protocol, now).values for column in ("opened_at", "closed_at"))
    decisions = read_words(frame, "decision", _DECISIONS, f"one of {', '.join(Decision)}")
    arms: dict[str, Arm] = {}
    for index, (name, opened_at, closed_at, decision) in enumerate(zip(names, opened, closed, decisions, strict=True)):
        decision = None if decision is Decision.CONTINUE else decision
        if index in frame.failed or name is None or name == CONTROL:
            continue
        if name in arms:
            frame.error(index, "arm", "has a second row; give each arm one")
        if closed_at and not decision:
            frame.error(index, "decision", "must say why the arm closed, since it has a closed_at")
        if decision and not closed_at:
            frame.error(index, "closed_at", f"is empty; expected the time of the decision {decision}")
        if opened_at and closed_at and closed_at < opened_at:
            frame.error(index, "closed_at", f"is before the arm opened ({in_words(opened_at)})")
        if not opened_at and name not in protocol.starting_regimens:
            frame.error(index, "opened_at", f"is empty; expected the time when {name} was added")
        arms[name] = Arm(name, opened_at, closed_at, decision)
    return arms
