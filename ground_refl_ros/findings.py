"""What was found of a drive, as records of a kind and some numbers. Sentences are made from them last."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

NOTE, WARNING, PROBLEM = "note", "warning", "problem"  # Only a problem spoils the verdict.
AXES = ("x", "y", "z", "roll", "pitch", "yaw")  # of an offset, along and about the body's axes


class _Wording(NamedTuple):
    level: str
    sentence: str
    cure: str = ""


_CHECK_POSES = (
    "check that they are this drive's, and their units, axes, clock and the mounts; or set poses.topic to none"
)
_FINISH = "start the mapper on this map again, or run 'ground-refl optimize'"
_CHECK_CONTROL = "check its row, and run 'ground-refl optimize' with the file again"


class Kind(_Wording, Enum):
    """Stored maps and `--json` have these names, in lower case."""

    NO_POSES = NOTE, "no poses were used, so the map has no georeference; they come from {odometry}"
    GUIDED = NOTE, "{lack}, so they only guide {odometry}"
    BRIDGED = NOTE, "LiDAR odometry bridges the gap in the poses from {span}"
    STRAY_FIXES = NOTE, "{count} positions from {span} are outliers, up to {metres:.1f} m off, and are not used"
    OWN_POSES = NOTE, "the poses are those of {frame} itself, not of the body that it is mounted on, and are read so"
    MOUNT = NOTE, "the mount of {frame} is corrected by {offsets}"
    CLOCK = NOTE, "the poses' clock is {lead} the clouds' (poses.time_offset {time_offset:.3f})"
    NOT_SHOWN = NOTE, "this drive cannot show, so it leaves as given: {names}"
    ONLY_RELATIVE = NOTE, "{lack}, so only how the sensors stand to each other is calibrated"
    STEP = NOTE, "the poses step by {metres:.2f} m at {span} ({place})"
    MORE_STEPS = NOTE, "the poses make {count} smaller steps"
    POSES_MOVED = NOTE, "the poses are moved by {rms:.2f} m RMS, and by {most:.2f} m at {span}"
    SHARPENED = NOTE, "as given, its sharpness was {sharpness}"
    NO_SHARPER = NOTE, "refining did not make it sharper ({sharpness}), so its poses and mounts are kept"
    UNREFINED = NOTE, "its sharpness is poor ({sharpness}), which mapping.refine: auto would try to mend"
    ALIGNED = NOTE, "it is moved by {metres:.2f} m onto the map, which it fits at {count} revolutions"
    OTHER_DATUM = NOTE, "its heights have another datum than the map's, and are shifted by {metres:+.1f} m"
    UNDATED = (
        NOTE,
        "its clocks do not tell the date, so it is taken for newer than the drives that were added before it",
    )
    FEW_LEFT_OUT = NOTE, "{count} of its sweeps are left out: {reason}"
    OLDER_NOTE = NOTE, "{text}"  # An earlier release stored only the sentence.

    REFINED_IN_VAIN = WARNING, "refining did not make it sharper ({sharpness}), so its poses and mounts stay as given"
    IMU_ASTRAY = WARNING, "{topic} is not used, as its up is not the road's", "put its mount on tf"
    FAR_AWAY = WARNING, "it lies {kilometres:.0f} km from the rest of the map", "if it should not, check poses.crs"
    UNMENDED = WARNING, "it is not mended from {span}", _FINISH
    FALSE_LINK = WARNING, "the link of {drive} to {other} at {place} is {metres:.2f} m off the others, and is left out"

    LEFT_OUT = (
        PROBLEM,
        "{count} of its {total} sweeps are left out: {reason}",
        "'ground-refl inspect' on the recording says more",
    )
    HOLE = PROBLEM, "nothing is mapped from {span} ({place})", "check the recording for missing clouds or poses there"
    DAMAGED = PROBLEM, "{text}", "mapping a whole copy adds the rest"
    ODOMETRY_LOST = (
        PROBLEM,
        "{span} is left out, because LiDAR odometry fails there or cannot join it to the rest",
        "split the recording there, or give poses with --poses, however poor",
    )
    ODOMETRY_UNSURE = (
        PROBLEM,
        "LiDAR odometry is unsure from {span} ({place}), and may be {metres:.1f} m off",
        "give better poses for that stretch",
    )
    JERKS = (
        PROBLEM,
        "the sweeps move as no vehicle can, {count} times from {span}",
        "check that none is repeated, out of order or wrongly stamped",
    )
    NO_NORTH = (
        PROBLEM,
        "the vehicle moves too little for its positions to show which way it faces",
        "record a longer drive, or an IMU's heading",
    )
    CONTRADICTED = PROBLEM, "the LiDAR contradicts the poses at {count} of {total} places, from {span}", _CHECK_POSES
    RESHAPED = (
        PROBLEM,
        "the LiDAR contradicts the shape of the poses by {metres:.1f} m RMS, so the map may be misplaced",
        _CHECK_POSES,
    )
    BLURRED = (
        PROBLEM,
        "the map is blurred ({sharpness}), most of all from {span} ({place})",
        "check the mounts, the clock and the point times, and leave mapping.refine at auto",
    )
    STILL_BLURRED = (
        PROBLEM,
        "what is not mended, from {span}, is blurred ({sharpness}), most of all at {place}",
        _FINISH,
    )
    NOT_MENDED = PROBLEM, "{span} is left out: {reason}", "put that right, and drive the stretch again"
    STANDING = (
        PROBLEM,
        "the sensor never moved more than {metres:.1f} m, so the map shows only its lasers' rings",
        "record while driving; if it was, its poses are frozen",
    )
    DISAGREES = (
        PROBLEM,
        "it disagrees with the drives before it ({sharpness}), most of all at {place}",
        "if it lies off, run 'ground-refl optimize'; if the road was under snow or water, remove it",
    )
    FITS_NOWHERE = (
        PROBLEM,
        "it disagrees with the map ({sharpness}) and fits it nowhere, so it is added as it is",
        "remove it, and set localization.initial_pose to where it starts",
    )
    NOT_ALIGNED = (
        PROBLEM,
        "aligning did not make it agree better with the map ({sharpness}), so it is not moved",
        "'ground-refl changes' shows whether the road has changed",
    )
    DOUBLED = (
        PROBLEM,
        "it has the map's own road at a height that differs by {metres:.1f} m, so the map shows that road twice",
        "run 'ground-refl optimize'",
    )
    NO_COMMON_FRAME = (
        PROBLEM,
        "it is kept aside, because it has no frame in common with the map and is found nowhere on it",
        "add a drive that overlaps both and run 'ground-refl optimize', or map it again with "
        "localization.initial_pose set to where it starts",
    )
    CONTRADICTS_MAP = (
        PROBLEM,
        "it is kept aside, because it contradicts the map where its poses put it ({sharpness}) and fits nowhere else",
        "map it again with better poses or with localization.initial_pose, or with mapping.refine at never if the "
        "road has been rebuilt; or remove it",
    )
    CONTROL_LEFT_OUT = (
        PROBLEM,
        "the control point '{name}' contradicts the others, is {metres:.2f} m off, and is left out",
        _CHECK_CONTROL,
    )
    CONTROL_ASTRAY = PROBLEM, "the control point '{name}' ({place}) lies on no drive that can move", _CHECK_CONTROL
    CONTROL_MISSED = PROBLEM, "the map misses the control point '{name}' by {metres:.2f} m", _CHECK_CONTROL
    HALF_REMOVED = PROBLEM, "its removal was interrupted", "run 'ground-refl remove' on it again"
    UNFINISHED = PROBLEM, "it is unfinished", "run 'ground-refl map' on its recording again"
    FAULT = PROBLEM, "{text}"  # of a whole map or recording
    OLDER_WARNING = PROBLEM, "{text}", "map it anew to learn more"


@dataclass(frozen=True)
class Finding:
    kind: Kind
    facts: Mapping[str, Any] = field(default_factory=dict)  # in metres, seconds and degrees
    span: tuple[float, float] | None = None  # seconds from the drive's first cloud
    place: tuple[float, float] | None = None  # x and y in the map

    @classmethod
    def of(
        cls, kind: Kind, span: Iterable[float] | None = None, place: Iterable[float] | None = None, **facts: Any
    ) -> "Finding":
        """Its numbers become plain ones, as they will be when it is read again."""
        return cls(kind, _plain(facts), _pair(span), _pair(place))

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Finding":
        found = cls.of(Kind[stored["kind"].upper()], stored["span"], stored["place"], **stored["facts"])
        str(found)  # It raises now if a fact is missing.
        return found

    def to_json(self) -> dict[str, object]:
        said = {"level": self.kind.level, "text": str(self), "cure": self.kind.cure}
        return {"kind": self.kind.name.lower(), **said, "span": self.span, "place": self.place, "facts": self.facts}

    def __str__(self) -> str:
        words = {name: _WORDS.get(name, lambda one: one)(value) for name, value in self.facts.items()}
        if self.span:
            start, end = self.span
            words["span"] = f"{start:.1f} s" if start == end else f"{start:.1f} to {end:.1f} s"
        if self.place:
            words["place"] = f"x {self.place[0]:.0f}, y {self.place[1]:.0f}"
        return self.kind.sentence.format(**words)

    @property
    def advice(self) -> str:
        """The sentence, and what to do."""
        return f"{self}; {self.kind.cure}" if self.kind.cure else str(self)


def at_level(findings: Iterable[Finding], *levels: str) -> list[Finding]:
    return [one for one in findings if one.kind.level in levels]


def sharpness_in_words(value: float | None) -> str:
    return "too little texture or overlap to tell" if value is None else f"{value:.2f}"


def _offsets(offsets: Mapping[str, float]) -> str:
    sizes = {axis: f"{100 * one:+.1f} cm" if axis in AXES[:3] else f"{one:+.2f} deg" for axis, one in offsets.items()}
    return ", ".join(f"{axis} {sizes[axis]}" for axis in AXES if axis in sizes)


def _odometry(made: Mapping[str, Any]) -> str:
    loops = f", with {made['loops']} loop closures" if made["loops"] else ""
    return f"LiDAR odometry, levelled by {made['levelled_by']}{loops}"


_WORDS: dict[str, Any] = {
    "sharpness": sharpness_in_words,
    "offsets": _offsets,
    "odometry": _odometry,
    "names": ", ".join,
    "lead": lambda seconds: f"{1e3 * abs(seconds):.0f} ms {'ahead of' if seconds > 0 else 'behind'}",
}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(one) for name, one in value.items()}
    value = value.item() if hasattr(value, "item") else value
    return round(value, 4) if isinstance(value, float) else value


def _pair(values: Iterable[float] | None) -> tuple[float, float] | None:
    if values is None:
        return None
    first, second = (round(float(one), 2) for one in values)
    return first, second
