"""What a column's label says: which channel it is, and in what unit."""

import re
import unicodedata

from storage.formats.options import is_channel_name

SIGNAL_KINDS = ("ppg", "ecg", "resp", "abp")  # that a file may hold alone

# Hexoskin puts a link after the unit: `heart_rate [bpm](/api/datatype/19/)`.
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}](?:\(/\S*\))?\s*$")
_TICKS = re.compile(r"(?:s(?:ec)? ?/ ?(\d+))|1 ?/ ?(\d+) ?(?:th|s|sec)?(?: s)?|.*?\b(1024)\b.*")
_PULSE = r"ppg|pleth\w*|bvp|photopleth\w*|ppw|ppgir|ppgred"
# A maker may put a letter or a word in front, as in cACC. hAcc, sAcc and vAcc are a GPS's accuracy.
_ACC = (
    r"(?:[^\W\dhsv]|raw|lin|linear|imu|user|total|body)?ac(?:c|cl|ce|cel|cs|c?eler(?:ation|ometer|ometry|acion)s?)|"
    r"xyz|g ?sensor|g ?force|beschleunigung"
)
_BEATS = r"r ?r|r ?(?:to|2) ?r|n ?n|p ?p|inter ?beat|beat ?(?:to|2) ?beat|b ?2 ?b"
_SERIES = r"s|data|values?|list|series|raw|m?s|m?sec"
_TEMP = r"temp|temperature?|temperatura|tmp"
_CORE = r"core|rectal|o?esophageal|gastrointestinal|intestinal|gi|pill|capsule"
_DERIVED = (
    r"status|quality|sqi|flags?|peaks?|onsets?|offsets?|troughs?|phase|confidence|error|valid|"
    r"contact|snr|gain|current|artifacts?|artefacts?|annotations?|labels?|ambient|amb|dark|"
    r"counter|count|index|id|seq|nseq|rvt|symmetry|sys|systolic|dia|dias|diastolic|mean|rmssd|sdnn"
)

# The first pattern found among a label's words decides.
_ROLES = [
    ("perfusion", r"perfusion|perf|^pi( \w| left| right)?$"),
    ("other", _DERIVED),
    ("other", r"(resp\w*|rsp|breath\w*) (rate|amplitude|rpm|bpm|brpm)|et ?co 2"),
    ("other", r"gyro\w*|gyr|mag\w*|eda|gsr|eeg|emg|eog|egg|cvp|pap|icp|nibp|nbp|hrv|st"),
    ("heart_rate", r"hr|heart ?rate|pulse ?rate|bpm|^pr( \d)?$|(ppg|ecg) rate"),
    ("beat_interval", rf"(ibi|rri|ppi|nni|bbi)({_SERIES})?|heart ?period|tachogram"),
    ("beat_interval", rf"({_BEATS}|(heart)?beat) ?(int|interval\w*)|intervall?[eo]?s? rr"),
    ("beat_interval", r"^(rr|r r|nn) m?s(ec)?$"),
    ("spo2", r"sp ?o 2$"),
    ("ppg_red", rf"^(({_PULSE}|led|raw|adc) )*red( |$)|ppgred"),
    ("ppg_ir", rf"^(({_PULSE}|led|raw|adc) )*(ir|infra ?red)(?! temp)|ppgir"),
    ("ppg", rf"{_PULSE}|(pulse|sp ?o 2) ?wave\w*|blood volume pulse|^(led )?green"),
    ("spo2", r"s ?[pa] ?o 2|sp 02|o ?sat|o 2 sat\w*|oxygen\w*|saturation"),
    ("ppg", r"pulse?|cardiac(?! output)"),
    ("battery", r"batt\w*"),
    ("ecg", r"e[ck]g\w*|electrocardio\w*|^(lead |ml ?)?(i|ii|iii|a ?v ?[rlf]|v|v [1-6])$"),
    ("ecg", r"^(mcl|cm|cc|cs|ml|lead)( \d)?$"),
    ("acc", rf"({_ACC})[xyz]?|^(a|g ?f) ?[xyz]$|^[xyz]( axis)? (m?g|m s 2)$"),
    ("abp", r"abp|art|arterial|^i?bp$|blood pressure"),
    ("resp", r"resp\w*|rsp|breath\w*|co 2|capno\w*|thermistor|air ?flow|flow|nasal|rip|pzt"),
    ("core_temperature", rf"({_CORE}) (body )?({_TEMP}|t)|({_TEMP}|t) ({_CORE})"),
    (
        "core_temperature",
        rf"^(t({_CORE})|({_CORE})(body)?({_TEMP})?|cbt|trec?|tgi)( deg)?( [cf])?$",
    ),
    ("temperature", rf"{_TEMP}|skt|tskin|ntc"),
    ("resp", r"thor\w*|chest|abd\w*|impedance"),
]
_PATTERNS = [(role, re.compile(rf"\b(?:{pattern})\b")) for role, pattern in _ROLES]
_AXIS = re.compile(rf"\b(?:{_ACC}|a|gf)?([xyz])\b|\b([xyz])acc")
_PERHAPS_INTERVALS = re.compile(rf"\b(?:{_BEATS}) ?(?:{_SERIES})?\b")
_ROLE_OF_UNIT = {"bpm": "heart_rate", "/min": "heart_rate", "1/min": "heart_rate"}

# For each kind, the unit that nodes expect, and the scale and offset from others to it.
_ONE = (1.0, 0.0)
_CONVERSIONS: dict[str, tuple[str, dict[str, tuple[float, float]]]] = {
    "acc": (
        "g",
        {"g": _ONE, "mg": (1e-3, 0.0)}
        | dict.fromkeys(("m/s2", "ms2", "ms-2", "m/s/s", "m/sec2"), (1 / 9.80665, 0.0)),
    ),
    "temperature": (
        "degC",
        {"c": _ONE, "celsius": _ONE, "k": (1.0, -273.15)}
        | dict.fromkeys(("f", "fahrenheit"), (5 / 9, -160 / 9)),
    ),
    "beat_interval": (
        "ms",
        dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), _ONE)
        | dict.fromkeys(("s", "sec", "secs", "second", "seconds"), (1e3, 0.0))
        | dict.fromkeys(("us", "μs", "usec", "microseconds"), (1e-3, 0.0)),
    ),
    "heart_rate": ("bpm", {"bpm": _ONE}),
    "spo2": ("%", {"%": _ONE, "pct": _ONE}),
    "perfusion": ("%", {"%": _ONE}),
    "battery": ("%", {"%": _ONE}),
}


def in_ascii(text: str) -> str:
    """Without accents, or any other character that ASCII lacks."""
    plain = unicodedata.normalize("NFKD", text.replace("µ", "u").replace("μ", "u"))
    return plain.encode("ascii", "ignore").decode()


def words_of(label: str) -> str:
    """Lower-case words with single spaces: `AccX_1 [mg]` gives `acc x 1 mg`."""
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", in_ascii(label))
    return " ".join(re.findall(r"[a-z]+|\d+", plain.lower()))


def unit_in(label: str) -> str:
    found = _UNIT_IN_BRACKETS.search(label)
    return found[1].strip() if found else ""


def without_unit(label: str) -> str:
    return _UNIT_IN_BRACKETS.sub("", label).strip() or label


def role_of(label: str, unit: str = "") -> str:
    """`ppg`, `ppg_ir`, `acc_x`, `ecg` and so on; `other` if known to be none; else empty."""
    if is_channel_name(label):
        return re.sub(r"_\d+$", "", label)
    bare = words_of(without_unit(label))
    if (colour := unit_in(label).lower()) in ("red", "ir", "infrared"):
        bare = f"{bare} {colour}"
    for words in (bare, words_of(label), f"{bare} {words_of(unit)}"):
        for role, pattern in _PATTERNS:
            if pattern.search(words):
                if role == "acc":
                    axis = _AXIS.search(words_of(label))
                    return f"acc_{axis[1] or axis[2]}" if axis else "acc"
                if bare == "pulse" or role == "resp":
                    by_unit = _ROLE_OF_UNIT.get((unit or unit_in(label)).lower())
                    return role if not by_unit else "other" if role == "resp" else by_unit
                return role
    return ""


def may_name_intervals(label: str) -> bool:
    """`RR` and its family are also said of a breathing rate, so the values must agree."""
    role = role_of(label)
    return role == "beat_interval" or (
        not role and bool(_PERHAPS_INTERVALS.search(words_of(label)))
    )


def signal_named(stem: str) -> str:
    """`ppg`, `ecg`, `resp` or `abp`, if a file's name speaks of just one of them."""
    kinds = {role_of(word).partition("_")[0] for word in words_of(stem).split() if len(word) > 2}
    kinds &= set(SIGNAL_KINDS)
    return kinds.pop() if len(kinds) == 1 else ""


def ticks_a_second(unit: str) -> int | None:
    """Of a unit such as `s/256` or `1/1024 s`."""
    found = _TICKS.fullmatch(unit.lower())
    return int(found[1] or found[2] or found[3]) or None if found else None


def conversion(kind: str, unit: str, label: str) -> tuple[str, tuple[float, float] | None]:
    """The unit that a kind must have, and the scale and offset to it if the file's is known."""
    if kind not in _CONVERSIONS:
        return unit, _ONE
    target, known = _CONVERSIONS[kind]
    if kind == "beat_interval" and (ticks := ticks_a_second(unit or words_of(label))):
        return target, (1e3 / ticks, 0.0)
    said = unicodedata.normalize("NFKC", unit) if unit else words_of(label).rpartition(" ")[2]
    return target, known.get(re.sub(r"deg(rees?)?|[°º^*\s_()]", "", said.lower()))
