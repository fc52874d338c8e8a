"""The answer in a sentence or two: which policy, at what share, for how much, and who loses."""

from typing import NamedTuple

from callout_agents.report.schema import Row, Summary
from callout_agents.report.wording import (
    amount,
    change,
    counted,
    is_log,
    percent,
    rows_at,
    share_text,
    today_text,
)
from callout_gym.toolkit import listed

_STANDING = {"yes": 2, "revenue_only": 2, "unclear": 1, "no": 0}
_VERDICTS = {
    "yes": "passes the paper's test",
    "revenue_only": "passes the paper's test on revenue, all that first price can show",
    "no": "fails the paper's test ({reason})",
    "unclear": "the paper's test is undecided",
}


class Answer(NamedTuple):
    text: str
    policy: str
    share: float  # the one that tables and plots of a single share show


def answer(summary: Summary) -> Answer:
    """Choose the run to headline, and describe it.

    That is the best at the cut that was asked for; else on a log the largest saving that keeps
    95% of the revenue; else the one that does best in the paper's test.
    """
    settings = summary["settings"]
    rows = [row for row in summary["verdicts"] if row["limit_spent"] is not None]
    if settings["cut_share"] is not None:
        rows = [row for row in rows if row["share"] == settings["cut_share"]]
    if not rows:
        rows = summary["verdicts"]

    best: Row | None
    if settings["cut_share"] is not None:
        best = max(rows, key=lambda row: row["revenue_kept_low"] or row["revenue_kept"] or 0)
    else:
        best = _largest_saving(summary) if is_log(summary) else None
    if best is not None:
        sentences = [_kept(summary, best), _gain(summary, best, "It")]
    else:
        best = max(rows, key=lambda row: _merit(summary, row))
        subject = f"At a share of {share_text(best['share'])}, {best['policy']}"
        sentences = [_gain(summary, best, subject) or _plain(summary, best, subject)]
        if is_log(summary) and min(row["share"] for row in rows) < 1:
            sentences.append("This log shows no cut in calls that keeps 95% of the revenue.")
    text = " ".join(filter(None, [*sentences, _losers(summary, best)]))
    share = best["share"] if best["share"] in settings["shares"] else settings["shares"][0]
    return Answer(text, best["policy"], share)


def _merit(summary: Summary, row: Row) -> tuple[float, ...]:
    """Rank a run by its verdict, then by the low end of its gain on `rqt`."""
    measure = _measure(summary)
    gain = row[f"{measure}_low"] or row[measure] or 0
    return _STANDING.get(row["verdict"], -1), gain, -row["share"], row["revenue"]


def _measure(summary: Summary) -> str:
    """Name the gain that counts: the discounted one where bidders can leave."""
    return "discounted_vs_rqt" if summary["settings"]["retention"] else "vs_rqt"


def _largest_saving(summary: Summary) -> Row | None:
    shown = [row for row in summary["savings"] if row["share"] is not None]
    if not shown:
        return None
    best = max(shown, key=lambda row: (-row["share"], row["revenue_kept_low"]))
    rows = rows_at(summary, summary["verdicts"], best["share"])
    return next(row for row in rows if row["policy"] == best["policy"])


def _kept(summary: Summary, row: Row) -> str:
    if row["revenue_kept"] is None:
        return _plain(summary, row, row["policy"])
    kept, low, high = (percent(row["revenue_kept" + end], 1) for end in ("", "_low", "_high"))
    interval = "" if low == high else f" (95% interval {low} to {high})"
    return (
        f"Against {today_text(summary)}, {row['policy']} at a share of {share_text(row['share'])} "
        f"makes {percent(row['calls_saved'])} fewer calls and keeps {kept} of the revenue"
        f"{interval}."
    )


def _gain(summary: Summary, row: Row, subject: str) -> str:
    measure = _measure(summary)
    ratio, low, high = (row[measure + end] for end in ("", "_low", "_high"))
    if ratio is None or summary["policies"][row["policy"]] == "rqt":
        return ""
    size = f"{change(ratio).lstrip('+-')} {'more' if ratio >= 1 else 'less'}"
    revenue = "revenue" if measure == "vs_rqt" else "discounted revenue"
    interval = "" if low == high else f" (95% interval {change(low)} to {change(high)})"
    verdict = _VERDICTS.get(row["verdict"], "").format(reason=row["reason"])
    return (
        f"{subject} earns {size} {revenue} than random throttling{interval}"
        f"{f', and {verdict}' if verdict else ''}."
    )


def _plain(summary: Summary, row: Row, subject: str) -> str:
    kept = ""
    if row["revenue_kept"] is not None and row["calls_saved"]:
        kept = f", which is {percent(row['revenue_kept'], 1)} of that of {today_text(summary)}"
    return f"{subject} earns a revenue of {amount(row['revenue'])}{kept}."


def _losers(summary: Summary, best: Row) -> str:
    for row in rows_at(summary, summary["losers"], best["share"]):
        if row["policy"] != best["policy"] or row["mean_count"] is None:
            continue
        against = f"than under {row['against']}"
        everyone = counted(summary["settings"]["n_bidders"], "bidder")
        if row["mean_count"] == 0:
            return f"No bidder is clearly worse off {against}."
        if row["seed"] is not None:
            return (
                f"On average {row['mean_count']:.3g} of {everyone} are clearly worse off {against}."
            )
        verb = "is" if len(row["bidders"]) == 1 else "are"
        return (
            f"{len(row['bidders'])} of {everyone} {verb} clearly worse off {against}: "
            f"{listed(row['bidders'], 4)}."
        )
    return ""
