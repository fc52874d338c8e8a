"""The answer in a few sentences: which policy, at what share, for how much, and who loses."""

from typing import Literal, NamedTuple

from callout_agents.report.wording import (
    amount,
    call_cost,
    calls_text,
    change,
    counted,
    is_log,
    percent,
    rows_at,
    share_text,
    short,
    signed,
    today_text,
)
from callout_agents.schemas import Row, Summary
from callout_gym.core import listed

# What a run is headlined for: the paper's test, the revenue that a cut in calls keeps, the same
# for a table that no limit holds, or revenue net of the cost of calls.
Question = Literal["verdict", "saving", "table", "cost"]

_STANDING = {"yes": 2, "revenue_only": 2, "unclear": 1, "no": 0}
_VERDICTS = {
    "yes": "passes the paper's test",
    "revenue_only": "passes the paper's test on revenue, all that first price can show",
    "no": "fails the paper's test ({reason})",
    "unclear": "the paper's test is undecided",
}
_NEARLY_ALL = 0.995


class Answer(NamedTuple):
    """The one run that a report leads with."""

    text: str
    policy: str
    share: float  # the one that tables and plots of a single share show
    question: Question
    row: Row  # of the verdicts


def answer(summary: Summary) -> Answer:
    """Choose the run to headline, and describe it."""
    question, best = _best(summary)
    subject = f"At a share of {share_text(best['share'])}, {best['policy']}"
    if question == "cost":
        sentences = [_net(summary, best)]
    elif question == "table":
        sentences = [_kept(summary, best, best["policy"])]
    elif question == "saving":
        subject = f"{best['policy']} at a share of {share_text(best['share'])}"
        sentences = [_kept(summary, best, subject), _to_keep_more(summary, best)]
    else:
        sentences = [_gain(summary, best, subject) or _plain(summary, best, subject)]
        if is_log(summary) and min(summary["settings"]["shares"]) < 1:
            sentences.insert(0, "This log shows no cut in calls that keeps 95% of the revenue.")
    sentences.insert(0, (summary["filling"] or {}).get("caveat") or "")
    text = " ".join(filter(None, [*sentences, _squeeze(summary, best), _losers(summary, best)]))
    shares = summary["settings"]["shares"]
    share = best["share"] if best["share"] in shares else shares[0]
    return Answer(text, best["policy"], share, question, best)


def gain_measure(summary: Summary) -> str:
    """Name the gain on `rqt` that counts: the discounted one where bidders can leave."""
    return "discounted_vs_rqt" if summary["settings"]["retention"] else "vs_rqt"


def _lower_bound(row: Row, name: str) -> float:
    """Return the low end of an estimate, or its value where it has no interval."""
    return float(next((row[key] for key in (f"{name}_low", name) if row[key] is not None), 0))


def _merit(summary: Summary, question: Question, row: Row) -> tuple[float, ...]:
    """Rank runs, from the worst up. Only what an interval shows counts."""
    if question == "cost":
        return _lower_bound(row, "net_gain"), -row["calls"], row["share"]
    if question != "verdict":
        return _lower_bound(row, "revenue_kept"), -row["calls"]
    gain = _lower_bound(row, gain_measure(summary))
    return _STANDING.get(row["verdict"], -1), gain, -row["share"], row["revenue"]


def _best(summary: Summary) -> tuple[Question, Row]:
    settings = summary["settings"]
    rows = [row for row in summary["verdicts"] if row["limit_spent"] is not None]
    question: Question = "cost" if call_cost(summary) else "verdict"
    throttled = [row for row in rows if row["limit_spent"] < _NEARLY_ALL]
    saved = [row for row in summary["savings"] if row["share"] is not None]
    if settings["cut_share"] is not None:
        rows = [row for row in rows if row["share"] == settings["cut_share"]]
        question = "cost" if question == "cost" else "saving"
    elif question == "verdict" and settings["shares"] == [1] and throttled:
        question = "table"
        rows = throttled
    elif question == "verdict" and is_log(summary) and saved:
        minimum = min(row["share"] for row in saved)
        keeping = {row["policy"] for row in saved if row["share"] == minimum}
        question = "saving"
        rows = [row for row in rows if row["share"] == minimum and row["policy"] in keeping]
    return question, max(
        rows or summary["verdicts"], key=lambda row: _merit(summary, question, row)
    )


def _kept(summary: Summary, row: Row, subject: str) -> str:
    if row["revenue_kept"] is None:
        return _plain(summary, row, row["policy"])
    kept, low, high = (percent(row["revenue_kept" + end], 1) for end in ("", "_low", "_high"))
    interval = "" if low == high else f" (95% interval {low} to {high})"
    return (
        f"Against {today_text(summary)}, {subject} makes {calls_text(row['calls_saved'])} calls "
        f"and keeps {kept} of the revenue{interval}{_if_imputed(row)}."
    )


def _if_imputed(row: Row) -> str:
    """State the condition on a figure that rests on imputed bids, as no interval allows for it."""
    is_filled = (row["filled_share"] or 0) > 1 - _NEARLY_ALL
    return ", if the bids that were filled in are right" if is_filled else ""


def _to_keep_more(summary: Summary, best: Row) -> str:
    for row in summary["savings"]:
        if row["policy"] == best["policy"] and (row["share"] or 0) > best["share"]:
            calls = calls_text(row["calls_saved"])
            return f"To be as sure of {row['target']:.0%}, make only {calls}."
    return ""


def _net(summary: Summary, row: Row) -> str:
    if row["net_gain"] == 0 and row["calls_saved"] == 0:
        return (
            f"Net of the cost of calls, no policy is shown to earn more than {today_text(summary)}"
            f", at {amount(row['net_revenue'], 4)}."
        )
    limit = f"At a share of {share_text(row['share'])}"
    quotas = [value for name, value in summary["settings"].items() if name.endswith("_quota")]
    if row["share"] == 1 and all(quota is None for quota in quotas):
        limit = "With no limit"
    gain, low, high = (signed(row["net_gain" + end]) for end in ("", "_low", "_high"))
    interval = "" if low == high else f" (95% interval {low} to {high})"
    return (
        f"{limit}, {row['policy']} earns {amount(row['net_revenue'], 4)} net of the cost of its "
        f"calls. Against {today_text(summary)} that is {gain}{interval}, with "
        f"{calls_text(row['calls_saved'])} calls{_if_imputed(row)}."
    )


def _gain(summary: Summary, row: Row, subject: str) -> str:
    measure = gain_measure(summary)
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


def _squeeze(summary: Summary, best: Row) -> str:
    """Say what the bidders with budgets or goals get, beside what random throttling gives them."""
    rows = rows_at(summary, summary["verdicts"], best["share"])
    rqt = next((row for row in rows if summary["policies"][row["policy"]] == "rqt"), best)
    return " ".join(
        f"Bidders {verb} {percent(best[name])} of their {what}"
        + ("." if rqt is best else f", against {percent(rqt[name])} under random throttling.")
        for name, verb, what in (
            ("goals_met", "meet", "goals"),
            ("budgets_spent", "spend", "budgets"),
        )
        if name in best
    )


def _losers(summary: Summary, best: Row) -> str:
    for row in rows_at(summary, summary["losers"], best["share"]):
        if row["policy"] != best["policy"] or row["mean_count"] is None:
            continue
        against = f"than under {row['against']}"
        if summary["policies"].get(row["against"], row["against"]) in ("logged", "all"):
            against = "than today"
        everyone = counted(summary["settings"]["n_bidders"], "bidder")
        if row["mean_count"] == 0:
            slots = counted(summary["settings"]["horizon"], "slot")
            return f"In {slots}, no single bidder is shown to be worse off {against}."
        if row["seed"] is not None:
            return (
                f"On average {row['mean_count']:.3g} of {everyone} are clearly worse off {against}."
            )
        verb = "is" if len(row["bidders"]) == 1 else "are"
        names = listed(map(short, row["bidders"]), 3)
        return f"{len(row['bidders'])} of {everyone} {verb} clearly worse off {against}: {names}."
    return ""
