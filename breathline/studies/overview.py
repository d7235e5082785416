"""The study report's sections on the days, the groups and the drills."""

import statistics
from collections.abc import Sequence

from breathline.reporting import words
from breathline.reporting.markup import Content, Html, note, table, tag
from breathline.reporting.study import BREATHING, HEART, Measure
from breathline.studies import charts
from breathline.studies.drills import Drill, Values
from breathline.studies.grid import Grid
from bus.messages.records import Row

LOAD = Measure("load", None, "Load", "a day", 0, 10)
PEAK = Measure("peak_heart_rate_bpm", None, "Peak", "bpm", 0, 20)
RESTING = Measure("resting_heart_rate_bpm", None, "Resting heart rate", "bpm", 0, 12)
RMSSD = Measure("resting_rmssd_ms", None, "Resting RMSSD", "ms", 0, 20)
RECOVERY = Measure("recovery_60_bpm", None, "Recovery in 60 s", "bpm", 0, 12)
_IN_DRILLS = {
    "heart": HEART._replace(title="Heart rate during", least_range=12),
    "breathing": BREATHING._replace(title="Breathing during"),
    "recovery": RECOVERY,
}
_MAX_DRILLS = 8
_UNLIKE = 1.25  # the ratio of a drill's lengths on two days, beyond which it is not quite the same


def share_of(rows: Sequence[Row], column: str) -> float | None:
    """Over all the time worn."""
    known = [(row[column], row["worn_s"]) for row in rows if row.get(column) is not None]
    return statistics.fmean(*zip(*known, strict=True)) if any(s for _, s in known) else None


def grave_count(rows: Sequence[Row]) -> Content:
    counts = [row.get("grave_alerts") for row in rows]
    known = sum(filter(None, counts))
    found = sum(row.get("grave_alerts_found") or 0 for row in rows)
    sounded: Content = "not known" if None in counts else "0"
    if known:
        sounded = tag("b.grave", f"{known} or more" if None in counts else str(known))
    late = tag("small.below.found.grave", f" +{found} found afterwards")
    return [sounded, late] if found else sounded


def headline(grid: Grid, every: Sequence[Row]) -> Html:
    """Grave alerts are counted in `every` row: one that is partly simulated may have real ones."""
    worn_s = sum(row["worn_s"] for row in grid.rows)
    facts: dict[str, Content] = {
        "People": str(len(grid.of)),
        "Days": str(len(grid.days)),
        "Worn in all": f"{worn_s / 3600:,.0f} h" if worn_s >= 18_000 else f"{worn_s / 60:.0f} min",
        "Signal complete": words.percent(share_of(grid.rows, "completeness"), 1),
        "Heart rate given": words.percent(share_of(grid.rows, "heart_rate_share")),
        "Grave alerts": grave_count(every),
    }
    return tag("dl.headline", (tag("div", tag("dt", k), tag("dd", v)) for k, v in facts.items()))


def days_section(grid: Grid) -> Html:
    heads = ["Archive", "Date", "People", "Worn each", "Complete", "Heart rate given"]
    heads += ["Breathing given", "Grave alerts"]
    rows = (
        [
            day,
            f"{date:%a} {date.day} {date:%b %Y}" if (date := grid.dates[day]) else "–",
            str(len(own)),
            words.duration(statistics.median(row["worn_s"] for row in own)),
            words.percent(share_of(own, "completeness"), 1),
            words.percent(share_of(own, "heart_rate_share")),
            words.percent(share_of(own, "resp_rate_share")),
            grave_count(own),
        ]
        for day, own in grid.on.items()
    )
    return tag("section", tag("h2", "The days"), table(heads, rows, range(2, 8)), id="days")


def groups_section(grid: Grid) -> Html:
    measures = [LOAD, HEART, PEAK, BREATHING, RESTING, RMSSD, RECOVERY]
    values = {measure: grid.values(measure.column) for measure in measures}
    heads: list[Content] = ["Group", "People"]
    heads += [[measure.title, tag("small.below", measure.unit)] for measure in measures]
    rows = (
        [
            tag("b", group),
            str(len(people)),
            *(_spread(values[measure], people, measure) for measure in measures),
            words.percent(share_of([r for p in people for r in grid.of[p]], "heart_rate_share")),
        ]
        for group, people in grid.groups.items()
    )
    panels = (charts.across_days(grid, values[m], m) for m in (LOAD, RESTING, RECOVERY))
    return tag(
        "section",
        tag("h2", "The groups" if len(grid.groups) > 1 else "The group"),
        table([*heads, "Heart rate given"], rows, range(1, len(heads) + 1)),
        note(
            "Each person counts once, by the median of their days. Below a group's median are its "
            "range, and in brackets how many gave a value, if not all did."
        ),
        charts.legend(grid),
        tag("div.panels", panels),
        note(
            "Thin lines are people. A thick one is the median of those who gave a value that day."
        ),
        id="groups",
    )


def _spread(values: Values, people: Sequence[str], measure: Measure) -> Content:
    own = [statistics.median(values[person].values()) for person in people if values[person]]
    if not own:
        return "–"
    low, median, high = (f"{f(own):.{measure.digits}f}" for f in (min, statistics.median, max))
    count = f" ({len(own)})" if len(own) < len(people) else ""
    extent = f"{low}{' to ' if '-' in low else '–'}{high}" if low != high else ""
    return [tag("b", median), tag("small.below", extent + count)]


def drills_section(grid: Grid, drills: Sequence[Drill]) -> Html:
    title = tag("h2", "The same drill from day to day")
    if not drills:
        hint = "This needs a span that is marked with the same label on two days or more."
        return tag("section", title, note(hint), id="drills")
    others = [drill.label for drill in drills[_MAX_DRILLS:]]
    first, *rest = (_drill(grid, drill) for drill in drills[:_MAX_DRILLS])
    return tag(
        "section",
        tag("div.together", title, charts.legend(grid), first),
        rest,
        note(
            "A person's value is the median over their repeats of the day. Spans that were cut "
            "short, or in which most windows were withheld, are left out. The change is each "
            "person's, from their first day to their last. Recovery is how far the heart rate "
            "fell after an effort, where a pause followed. ",
            f"The marker table also has: {', '.join(others[:30])}." if others else None,
        ),
        id="drills",
    )


def _drill(grid: Grid, drill: Drill) -> Html:
    lengths_s = [statistics.median(own) for own in drill.lengths_s.values()]
    length = words.duration(statistics.median(lengths_s))
    if max(lengths_s) > _UNLIKE * min(lengths_s):
        length = f"from {words.duration(min(lengths_s))} to {words.duration(max(lengths_s))}"
    held = grid.only(drill.lengths_s)
    panels = (
        charts.across_days(held, values, measure, _change(values, measure))
        for name, measure in _IN_DRILLS.items()
        if (values := drill.values[name])
    )
    facts = tag("small", f"{words.count(len(drill.lengths_s), 'day')}, {length}")
    return tag("div.together", tag("h3", drill.label, " ", facts), tag("div.panels", panels))


def _change(values: Values, measure: Measure) -> Content:
    series = [list(own.values()) for own in values.values() if len(own) > 1]
    if not series:
        return None
    change = round(statistics.median(own[-1] - own[0] for own in series), measure.digits)
    text = f"{change:+.{measure.digits}f}".replace("-", "−") if change else "0"
    people = "1 person" if len(series) == 1 else f"{len(series)} people"
    return ["Median change ", tag("b", f"{text} {measure.unit}"), f", in {people}"]
