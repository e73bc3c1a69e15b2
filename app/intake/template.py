"""This module writes the commented protocol that `prop init` starts a trial with."""

import re
from pathlib import Path

from rules.recommended import recommended_yaml

_NOTES = {
    True: '# Keys marked "recommended" go beyond the paper\'s design. Simulate your protocol to see what they cost.\n',
    False: '# This is the paper\'s design. The keys that we recommend are comments marked "recommended", and are off.\n'
    "# To start with them on, run: prop init --recommended FOLDER\n",
}
# A key at the top level, with the indented lines under it.
_SECTION = r"^{name}:.*\n(?:  .*\n)*"


def protocol_template(*, recommended: bool) -> str:
    """Add each recommended key to the end of its section, switched on or as a comment."""
    header, text = Path(__file__).with_name("template.yaml").read_text(encoding="utf-8").split("\n\n", 1)
    off = "" if recommended else "# "
    for found in re.finditer(_SECTION.format(name=r"(\w+)"), recommended_yaml(), re.MULTILINE):
        lines = found[0].replace("  # ", "  # recommended: ").splitlines(keepends=True)
        if own := re.search(_SECTION.format(name=found[1]), text, re.MULTILINE):
            text = text.replace(own[0], _with_keys(own[0].splitlines(keepends=True), lines[1:], off))
        else:
            text += "\n" + "".join(off + line for line in lines)
    return f"{header}\n{_NOTES[recommended]}\n{text}"


def _with_keys(section: list[str], keys: list[str], off: str) -> str:
    """A key that is switched on takes the place of the section's own line for it."""
    replaced = () if off else tuple(line.split(":")[0] + ":" for line in keys)
    kept = (line for line in section if not line.startswith(replaced))
    return "".join([*kept, *(f"  {off}{line.lstrip()}" for line in keys)])
