"""Matches the columns of a NONMEM or Monolix style file to their roles, such as ID, TIME, DV and AMT."""

from collections.abc import Mapping, Sequence

from app.intake.files.frames import Frame, Layout, find_headers, no_header, read_frame
from app.intake.files.sheets import Sheet, Unpacker, check_row_limit
from app.intake.limits import refusal
from app.intake.text import shown, simplified
from app.intake.values.words import vocabulary
from app.problems import InvalidInputError, Problem

ROLES = {
    "ID": "subject, subj, subjid, subject_id, usubjid, patient",
    "TIME": "time_h, tafd, hours",
    "DV": "conc, concentration, y, obs, observation, cobs, cp",
    "AMT": "amount, amount_mg, dose, dose_mg",
    "EVID": "event_id",
    "MDV": "ignored_observation",
    "RATE": "infusion_rate",
    "DUR": "tinf, duration, duration_h, infusion_duration",
    "ADDL": "additional_doses",
    "II": "tau, interdose_interval",
    "SS": "steady_state",
    "DVID": "ytype, observation_id, obsid",
    "CENS": "censoring, censored",
    "LIMIT": "limit",
    "BLQ": "bql, bloq",
    "LLOQ": "loq",
    "CMT": "compartment",
    "ADM": "administration_id, admid",
    "OCC": "occasion",
    "DATE": "dat1, dat2, dat3",
    "UNIT": "units",
    "C": "c",
    "PATIENT_ID": "patient_id",
}
_REQUIRED = ("ID", "TIME", "DV", "AMT")
_TIME_UNITS = ("min", "mins", "minutes", "d", "day", "days", "hr", "hrs", "hours")
# These headings may mean something else, so they are read only if they are mapped.
_MAY_BE_II = ("interval", "doseinterval", "dosinginterval")


def covariate_column(name: str) -> str:
    return f"covariate {name}"


def read_columns(
    content: bytes, file: str, ignore: Sequence[str], mapping: Mapping[str, str], covariates: Sequence[str], dosed: bool
) -> Frame:
    """Return a frame whose columns are the roles, with each covariate under the name from `covariate_column`."""
    if unknown := [role for role in mapping if role.upper() not in ROLES]:
        cause = f"is not a role that a column can be mapped to; the roles are {', '.join(ROLES)}"
        raise InvalidInputError(Problem(cause, file, value=shown(role)) for role in unknown)
    chosen = {role.upper(): column for role, column in mapping.items()}
    names = vocabulary({role: f"{role}, {others}" for role, others in ROLES.items() if role not in chosen})
    names = {name: role for name, role in names.items() if name not in set(map(simplified, ignore))}
    names |= {simplified(name): covariate_column(name) for name in covariates}
    names |= {simplified(column): role for role, column in chosen.items()}
    sheet = _data_sheet(Unpacker().sheets(file, content), Layout(names, _REQUIRED), file)
    check_row_limit([sheet])
    (header,) = find_headers(sheet, [Layout(names, _REQUIRED)])
    if header is None:
        raise no_header(sheet, _REQUIRED)
    if "ID" not in header.columns and "ID" not in chosen:
        names |= {name: "ID" for name, role in names.items() if role == "PATIENT_ID"}
    headings = {simplified(heading): heading for heading in header.headings}
    unread = [name for name in headings if name not in names and name not in set(map(simplified, ignore))]
    # A heading such as TIME_MIN serves only where no plainer one does, since a file often has both.
    for role, stems in (("TIME", ("time",)), ("DUR", ("dur", "duration", "tinf")), ("II", ("ii", "tau"))):
        if role not in header.columns and role not in chosen:
            names |= {stem + unit: role for stem in stems for unit in _TIME_UNITS if stem + unit in unread}
    # Rows are mostly numbers, so one that is short has lost a cell, wherever that was.
    layout = Layout(names, (), warn_of_unused=False, whole_rows=True)
    frame = read_frame(sheet, layout, header)
    absent = {role: f"; name the column that holds it, as {role}=COLUMN" for role in _REQUIRED}
    if not dosed:
        del absent["AMT"]
    absent |= {role: f'; no column is named "{shown(column)}"' for role, column in chosen.items()}
    absent |= {covariate_column(name): "" for name in covariates}
    problems = [
        Problem(
            f"is a required column, and is missing{hint}",
            sheet.file,
            header.row,
            column.removeprefix(covariate_column("")),
        )
        for column, hint in absent.items()
        if column not in frame.cells
    ]
    if problems:
        raise InvalidInputError(problems)
    for name in (name for name in unread if name in _MAY_BE_II and "II" not in frame.cells):
        heading = shown(headings[name])
        cause = f"is not read; if it marks doses at steady state, pass --map II={heading} --steady-state"
        frame.column_warning(heading, cause)
    return frame


def _data_sheet(sheets: Sequence[Sheet], layout: Layout, file: str) -> Sheet:
    if len(sheets) > 1:
        sheets = [sheet for sheet in sheets if (h := find_headers(sheet, [layout])[0]) and {"TIME", "DV"} <= h.columns]
    if len(sheets) != 1:
        raise refusal(f"holds {len(sheets)} sheets with the columns {', '.join(_REQUIRED)}; expected one", file)
    return sheets[0]
