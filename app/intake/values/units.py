"""Converts units with Pint. Only units that trial data need are defined, so a typo is not read as a rare unit."""

import re
from functools import cache, lru_cache
from typing import Any

_DEFINITIONS = (
    "femto- = 1e-15 = f-",
    "pico- = 1e-12 = p-",
    "nano- = 1e-9 = n-",
    "micro- = 1e-6 = u- = mc-",
    "milli- = 1e-3 = m-",
    "centi- = 1e-2 = c-",
    "deci- = 1e-1 = d-",
    "kilo- = 1e3 = k-",
    "gram = [mass] = g = gramme = gm",
    "pound = 453.59237 * gram = lb",
    "mole = [substance] = mol",
    "liter = [volume] = l = litre",
    "molar = mole / liter",
    "meter = [length] = m = metre",
    "international_unit = [activity] = iu",
    "copy = [copies] = copies = cp = cps = cop",
    "hour = [time] = h = hr",
    "minute = hour / 60 = min",
    "second = minute / 60 = sec",
    "day = 24 * hour = d",
)
_PER = re.compile(r"([a-z]+)[ .·*]+([a-z]+)\^?(?:-1|⁻¹)")
_MOLAR = re.compile(r"([munpf]?)M")
_SHAPE = re.compile(r"[a-z]{1,20}(/[a-z]{1,20})?")
_LOG = re.compile(r"(?i)\s*(?:log|lg)\s*(?P<base>10|₁₀)?\s*(?:of )?\(?(?P<unit>[^()]*)\)?\s*")
_LOOKS_LIKE = re.compile(
    r"([kmunp]|mc)?(g|mol|iu)(/[a-z]+)?|(copies|cps?)/[a-z]+|lbs?|[cm]?m|h|hrs?|hours?|min(ute)?s?|days?"
)


class UnitError(ValueError):
    """A unit cannot be converted. The message is worded to follow the quoted unit."""


def normalised(unit: str) -> str:
    """Normalise a unit's spelling, so that µg/L, UG/L and ug.L-1 compare equal."""
    text = unit.strip().replace("µ", "u").replace("μ", "u").replace("Μ", "u")
    if molar := _MOLAR.fullmatch(text):
        return f"{molar[1]}mol/l"
    text = text.lower().replace(" per ", "/").replace("percent", "%")
    return (f"{per[1]}/{per[2]}" if (per := _PER.fullmatch(text)) else text).replace(" ", "")


def is_unit(text: str) -> bool:
    """Say whether a cell or a note in a heading is a unit of the kind that a trial's numbers have."""
    return len(text) < 40 and (without_log10(text) is not None or bool(_LOOKS_LIKE.fullmatch(normalised(text))))


@lru_cache(maxsize=256)
def without_log10(unit: str) -> str | None:
    """Return `copies/mL` for `log10 copies/mL`, an empty string for `log10`, and None for a unit that is no log.

    A bare `log` could be natural, except of a viral load, where it always has base 10.
    """
    log = _LOG.fullmatch(unit[:60])
    if log and (log["base"] or normalised(log["unit"]).startswith(("cop", "cp", "iu"))):
        return log["unit"].strip()
    return None


@lru_cache(maxsize=256)
def factor(unit: str, target: str, molar_mass_g_mol: float | None = None, mass_key: str = "") -> float:
    """Return the factor that converts `unit` to `target`. `mass_key` is the protocol's key for the molar mass."""
    source, goal = normalised(unit), normalised(target)
    if source == goal:
        return 1.0
    cause = f"is not a unit that converts to {target}"
    if not (_SHAPE.fullmatch(source) and _SHAPE.fullmatch(goal)):
        raise UnitError(cause)

    import pint

    registry = _registry()
    try:
        ratio = registry.Quantity(1.0, source) / registry.Quantity(1.0, goal)
    except (pint.PintError, ValueError):
        raise UnitError(cause) from None
    for power in (0, 1, -1):
        plain = ratio * registry.Quantity(molar_mass_g_mol or 1.0, "g/mol") ** power
        if plain.dimensionless and power and not molar_mass_g_mol:
            raise UnitError(f"needs a molar mass to convert to {target}; set {mass_key}" if mass_key else cause)
        if plain.dimensionless:
            return _without_noise(plain.to("").magnitude)
    raise UnitError(cause)


def is_like(unit: str, other: str) -> bool:
    """Say whether two units measure the same kind of thing, given a molar mass."""
    try:
        factor(unit, other, 1.0)
    except UnitError:
        return False
    return True


def is_same(unit: str, other: str) -> bool:
    """Say whether two spellings, such as `lb` and `lbs`, give a number the same meaning."""
    try:
        return factor(unit, other) == 1
    except UnitError:
        return False


def _without_noise(ratio: float) -> float:
    """Remove floating-point noise, so that Pint's 0.0009999999999999998 becomes 0.001."""
    short = float(f"{ratio:.10g}")
    return short if abs(short / ratio - 1) < 1e-14 else ratio


def scaled(value: float, by: float) -> float:
    """Multiply, and round to 15 digits, so that 1837 ng/mL gives exactly the same number as 1.837 mg/L."""
    return value if by == 1 else float(f"{value * by:.15g}")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None)
    registry.load_definitions(list(_DEFINITIONS))
    return registry
