"""Take the first interim of a trial folder through the service, to signed reports."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from app.demo.clock import CatchingUpClock
from app.demo.roles import RolePlayer
from app.intake.folders import TrialFolder, load_folder
from app.intake.limits import refusal
from app.intake.values.times import in_words
from rules.analysis.result import Analysis
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.schedule import interim_cut, next_interim


class FolderInterim:
    """The service must run on `clock`, so that it sees the data as they stood at the cut."""

    def __init__(self, path: Path, say: Callable[[str], None]) -> None:
        now = datetime.now(UTC)
        folder = load_folder(path, now)
        self.protocol, self._say = folder.protocol, say
        self._data = at_cut(folder.data, _first_cut(folder, str(path), now))
        self.clock = CatchingUpClock(min(p.randomised_at for p in folder.data.patients) - timedelta(days=7))

    def run(self, roles: RolePlayer) -> Iterator[Analysis]:
        roles.register()
        self.clock.skip_to(self._data.cut)
        roles.upload(self._data.data)
        enrolled = len(self._data.data.patients)
        self._say(f"The data manager uploaded the data of {enrolled} patients, up to {in_words(self._data.cut)}.")
        roles.lock(1, "interim")
        yield roles.decide(1)


def _first_cut(folder: TrialFolder, name: str, now: datetime) -> datetime:
    """Return the first interim's cut, or raise InvalidInputError if the demo cannot show that interim as it was."""
    protocol, times = folder.protocol, sorted(patient.randomised_at for patient in folder.data.patients)
    threshold = next_interim(protocol, ArmHistory.at_start(protocol), 0)
    if protocol.adoption == "automatic":
        raise refusal("has adoption: automatic, under which nobody signs; use prop analyse, or set dsmb", name)
    if threshold is None:
        raise refusal("has a protocol with no interim; use prop analyse", name)
    if len(times) < threshold:
        raise refusal(f"has {len(times)} of the {threshold} patients that its first interim needs", name)
    if (cut := interim_cut(protocol, times[threshold - 1])) > now:
        raise refusal(f"has not reached its first interim's cut, which is {in_words(cut)}", name)
    arms = folder.history.before(cut, protocol).arms
    if changed := [arm.arm for arm in arms if arm.decision or arm.arm not in protocol.starting_regimens]:
        cause = f"opens or closes {', '.join(changed)} before the first interim, which the demo cannot replay"
        raise refusal(f"{cause}; use prop analyse", "arms.csv")
    return cut
