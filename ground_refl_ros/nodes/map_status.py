"""How the mapper's work stands, as its diagnostics say it."""

from ground_refl_ros.findings import NOTE, PROBLEM, WARNING, Kind, sharpness_in_words
from ground_refl_ros.nodes.runtime import ERROR, OK, WARN, Status
from ground_refl_ros.workflows.live_map import LiveStatus
from ground_refl_ros.workflows.sharpness import Sharpness

_FAR_BEHIND = 90.0  # seconds
_NAMED = 40  # findings


def verdict_of(standing: LiveStatus) -> str:
    problems = standing.problems
    if not problems:
        return "no problems were found"
    return problems[0].advice + f" (and {len(problems) - 1} more)" * (len(problems) > 1)


def map_status(standing: LiveStatus, rough: Sharpness | None, *, paused: bool, final: bool) -> Status:
    """`rough` is the sharpness of the latest sweeps as they came."""
    outcome, before = standing.outcome, rough.value if rough else None
    values: dict[str, object] = {
        "sweeps saved": standing.sweeps,
        "sweeps lost to the disk": standing.lost,
        "mending behind (s)": standing.behind,
        "final": final,
        "verdict": "problems" if standing.problems else "good" if final else "none so far",
        "sharpness": sharpness_in_words(before if outcome.sharpness is None else outcome.sharpness),
        "sharpness before mending": sharpness_in_words(before),
        "agreement with the stored map": sharpness_in_words(outcome.agreement),
    }
    gravest = sorted(standing.findings, key=lambda one: (PROBLEM, WARNING, NOTE).index(one.kind.level))
    for number, one in enumerate(gravest[:_NAMED], 1):
        values[f"{one.kind.level} {number}: {one.kind.name.lower()}"] = one.advice

    state = "paused" if paused else "final" if final else "mapping"
    if standing.fault:
        return ERROR, standing.fault, values
    if standing.problems:
        return WARN, f"{state}, with a problem: {verdict_of(standing)}", values
    if standing.behind > _FAR_BEHIND:
        return WARN, f"{state}; the mending has fallen behind, and goes on when the sweeps stop", values
    if standing.seeking:
        return WARN, f"{state}; the vehicle has yet to be found on the map", values
    if outcome.blurred:
        return WARN, f"{state}; the latest stretch is blurred: {Kind.BLURRED.cure}", values
    if outcome.sharpness is None and rough and rough.blurred and not final:
        return WARN, f"{state}; the map is blurred until it is mended", values
    return OK, state if standing.sweeps or rough or paused or final else "no sweeps yet", values
