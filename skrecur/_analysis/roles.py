"""Find the columns of a table that play each role."""

import re

import pandas as pd

from skrecur._analysis.recipe import Recipe

_NAMES = {
    "subject": "subject id usubjid subjid subjectid patient patientid pid participant unit child",
    "start": "start tstart time1 t0 begin from startdate starttime startday",
    "stop": "stop tstop time2 t1 end to enddate endtime stopdate stoptime stopday endday",
    "time": "time day days month week visit period date eventtime eventdate ady t",
    "event": "event status recurrence failure evt ev outcome relapse infection",
    "count": "count counts y n events nevents attacks seizures",
    "follow_up": "followup futime fu fuptime endoffollowup lastseen",
    "terminal": "terminal death died dead",
    "baseline_count": "baselinecount base",
    "baseline_duration": "baselineduration",
    "origin": "origin entry entrydt entrydate randomised randomized randdt random enrolled",
    "arm": "treatment treat trt arm group rx trtp therapy drug",
}


def find_column(frame: pd.DataFrame, name: str) -> str:
    """The column with this name; failing that, the only one that differs in case or spaces."""
    alike = [c for c in frame.columns if c.casefold() == " ".join(name.split()).casefold()]
    return alike[0] if name not in frame.columns and len(alike) == 1 else name


def guess(frame: pd.DataFrame) -> Recipe:
    """A first guess at the layout and the roles, from the names. A role may be None."""
    plain = {re.sub(r"[\W_]", "", str(name)).lower(): name for name in reversed(frame.columns)}
    found = {
        role: next((plain[n] for n in names.split() if n in plain), None)
        for role, names in _NAMES.items()
    }
    numbered = [
        name for key, name in plain.items() if re.fullmatch(r"(t|r|e|time|event|onset|day)\d+", key)
    ]
    subject = found["subject"] or frame.columns[0]
    if found["follow_up"] and numbered and frame[subject].is_unique:
        layout, roles = "wide", {"times": numbered[::-1], "follow_up": found["follow_up"]}
    elif found["count"] and not found["event"]:
        start = found["start"] if found["stop"] else None
        layout, roles = (
            "panels",
            {"stop": found["stop"] or found["time"], "count": found["count"], "start": start},
        )
    elif found["start"] or not (found["time"] or found["stop"]):
        layout, roles = "intervals", {role: found[role] for role in ("start", "stop", "event")}
    else:
        layout, roles = "log", {"time": found["time"] or found["stop"], "event": found["event"]}
    roles |= {role: found[role] for role in ("terminal", "baseline_count", "baseline_duration")}
    times = [found[role] for role in ("stop", "time", "follow_up")]
    if any(name and frame[name].dtype.kind == "M" for name in times):
        roles["origin"] = found["origin"]
    return Recipe(
        layout,
        {"subject": [subject], **roles, "covariates": [found["arm"]] if found["arm"] else []},
    )
