"""What `callout inspect` prints: what a log holds, the next step, and how the log was read."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from callout_agents.report.columns import WIDTH, aligned
from callout_agents.report.wording import resellers_text
from callout_gym.core import listed, printable
from callout_gym.logs import FeatureSummary, FileSummary, LogSummary
from callout_gym.reading import Inspection

_MAX_LINES = 24  # which leaves a screen some room for warnings
_MIN_BIDDERS = 3
_COMMAND_LINES = 3
_MAX_REASONS = 3
_LABEL = 10  # columns

_Fact = tuple[str, str]  # a label and its text


def describe_log(summary: Inspection, command: Sequence[str], details: bool) -> str:
    """Describe a log for the terminal.

    Args:
        summary: From `inspect_log`.
        command: The words of the next command to run, quoted for a shell.
        details: Whether to show everything, and not only what fits on a screen.

    Returns:
        Lines of text, in which the log's names are escaped.
    """
    head = [_headline(summary), *_next_step(command, details), ""]
    facts = [*_files(summary["files"], details), *_facts(summary, details)]
    facts.append(("Resellers", resellers_text(summary["duplicates"])))
    facts += _features(summary, details)
    if details:
        return "\n".join([*head, *_labelled(facts, None), "", *_bidders(summary, None)])
    for maximum in (3, 2, 1):
        lines = [*head, *_labelled(facts, maximum), ""]
        if (room := _MAX_LINES - len(lines) - 2) >= min(summary["bidders"], _MIN_BIDDERS):
            break
    lines += _bidders(summary, max(room, 1))
    n_hidden = summary["bidders"] - max(room, 1)
    others = f"{_count(n_hidden, 'more bidder')}, " if n_hidden > 0 else ""
    return "\n".join([*lines, f"Add --details for {others}every file and column, and the reasons."])


def _headline(summary: LogSummary) -> str:
    auctions = summary["auctions"]
    bidders = summary["bidders"]
    calls = _weighted_calls(summary)
    warnings = f", with {_count(len(summary['warnings']), 'warning')} below"
    return (
        f"Read {_count(auctions, 'auction')} and {_count(calls, 'call')} to "
        f"{_count(bidders, 'bidder')}{warnings if summary['warnings'] else ''}."
    )


def _next_step(command: Sequence[str], details: bool) -> list[str]:
    lines = [" "]
    for word in command:
        if len(lines[-1]) + len(word) + 3 > WIDTH:
            lines[-1:] = [f"{lines[-1]} \\", "   "]
        lines[-1] += f" {word}"
    fits = details or (len(lines) <= _COMMAND_LINES and max(map(len, lines)) <= WIDTH)
    if not (fits and all(map(str.isprintable, command))):
        lines = [f"  {' '.join(command[:3])} PATH ...  (the same files and flags, and see --help)"]
    check = "these figures against your own reports"
    if "--features" in command:
        check = "these figures, and that each feature is known before the call"
    if "--auction" in command:
        check = "that winners pay their own bids (or else give second_price)"
        if "--features" in command:
            check += ", and each feature"
    return [f"Next, check {check}. Then run:", *lines]


def _labelled(facts: Sequence[_Fact], max_lines: int | None) -> Iterator[str]:
    for label, text in facts:
        yield from textwrap.wrap(
            _escaped(text),
            WIDTH,
            initial_indent=label.ljust(_LABEL),
            subsequent_indent=" " * _LABEL,
            break_on_hyphens=False,
            max_lines=max_lines,
            placeholder=" ...",
        )


def _files(files: Sequence[FileSummary], details: bool) -> Iterator[_Fact]:
    """Files that were read alike, as a folder's parts are, share one entry."""
    alike: dict[str, list[FileSummary]] = {}
    for file in files:
        key = repr((file["form"], file["columns"], file["unused_columns"])) if details else ""
        alike.setdefault(key, []).append(file)
    for group in alike.values():
        name = group[0]["name"] if details else PurePath(group[0]["name"]).name
        more = f" and {len(group) - 1:,} more" if len(group) > 1 else ""
        forms = "; ".join(dict.fromkeys(file["form"] for file in group))
        yield "Files", f"{name}{more}: {forms}, {_count(sum(f['rows'] for f in group), 'row')}"
        columns = dict.fromkeys(
            role if role.endswith(name) else f"{role}={name}"
            for file in group
            for role, name in file["columns"].items()
        )
        yield "Columns", ", ".join(columns) or "none"
        if details and group[0]["unused_columns"]:
            yield "Not used", listed(group[0]["unused_columns"], 100)


def _facts(summary: LogSummary, details: bool) -> Iterator[_Fact]:
    if summary["segments"] > 1:
        largest = sorted(summary["by_segment"], key=lambda segment: -segment["auctions"])
        sizes = [f"{segment['segment']} ({segment['auctions']:,})" for segment in largest]
        yield "Segments", f"{summary['segments']:,}: {listed(sizes, 100 if details else 4)}"
    time = summary["time"]
    if time is None:
        yield "Time", "not recorded; auctions are in order of first appearance"
    else:
        rate = time["real_auctions_per_second"]
        pace = f", {_number(rate)} auctions a second" if rate else ""
        yield "Time", f"{time['first']} to {time['last']}{pace}"
    floors = " to ".join(dict.fromkeys(map(_number, summary["reserve"].values())))
    kind = f", {(summary['auction'] or 'auction not stated').replace('_', ' ')}"
    yield "Prices", f"in {summary['currency'] or 'an unstated currency'}, floors {floors}{kind}"
    answers = ", ".join(f"{count:,} {name}" for name, count in summary["statuses"].items() if count)
    if unlogged := _weighted_calls(summary) - summary["calls"]:
        answers += f", and {unlogged:,} that the weights stand for"
    if answers and any("ad_unit" in file["columns"] for file in summary["files"]):
        answers += "; a call counts here once for each of its ad units"
    yield "Calls", answers or "none"
    yield "Missing", _missing(summary)
    throttle = []
    if summary["call_probabilities"]:
        throttle.append(f"{summary['call_probabilities']:,} rows give a call probability")
    if (held := summary["holdout_auctions"]) is not None:
        throttle.append(f"the holdout has {held:,} auctions ({held / summary['auctions']:.1%})")
    yield "Throttle", "; ".join(throttle)
    fates = {
        **{f"dropped: {reason}": count for reason, count in summary["dropped"].items()},
        "merged into a bidder's highest bid": summary["merged"],
        "record no call": summary["not_called"],
        **summary["notes"],
    }
    texts = [f"{count:,} {fate}" for fate, count in fates.items() if count > 0]
    for at, text in enumerate(texts if details else ["; ".join(texts)]):
        yield "" if at else "Rows", text


def _weighted_calls(summary: LogSummary) -> int:
    """With those that sampled no-bids stand for."""
    return sum(bidder["calls"] for bidder in summary["by_bidder"])


def _missing(summary: LogSummary) -> str:
    absent = 1 - _weighted_calls(summary) / (summary["auctions"] * summary["bidders"])
    if absent <= 0:
        return "nothing: every bidder's answer is recorded in every auction"
    why = "were not called" if summary["says_who_was_called"] else "have no row"
    if summary["missing"] is None:
        return f"{absent:.1%} of bidders per auction {why}, so fit will make a filter"
    return f"{absent:.1%} of bidders per auction {why}; evaluate fills them by {summary['missing']}"


def _features(summary: Inspection, details: bool) -> Iterator[_Fact]:
    yield "Features", "; ".join(_by_owner(summary["features"]))
    candidates = summary["feature_candidates"]
    usable = list(_by_owner([each for each in candidates if not each["refused"]]))
    if usable and summary["time"] and not summary["features"]:
        usable[0] += "; from the time: hour, weekday"
    for at, text in enumerate(usable):
        yield ("", text) if at else ("Usable", f"as features {text}")
    refused = [each for each in candidates if each["refused"]]
    reasons = [f"{each['feature']}: {each['refused']}" for each in refused]
    if len(refused) > _MAX_REASONS and not details:
        names = ", ".join(each["feature"] for each in refused)
        reasons = [f"{names}: personal, or not known before the call"]
    for at, text in enumerate(reasons):
        yield "" if at else "Unusable", text


def _by_owner(features: Sequence[FeatureSummary]) -> Iterator[str]:
    for owner in ("request", "bidder"):
        names = [f"{f['feature']} ({_kind(f['levels'])})" for f in features if f["of"] == owner]
        if names:
            yield f"of the {owner}: {', '.join(names)}"


def _kind(levels: int | None) -> str:
    return "number" if levels is None else _count(levels, "level")


def _bidders(summary: LogSummary, maximum: int | None) -> Iterator[str]:
    rows = [["Bidder", "Calls", "Bids", "Timeouts", "Bid rate", "Median", "Mean", "Highest"]]
    for bidder in sorted(summary["by_bidder"], key=lambda bidder: -bidder["bids"])[:maximum]:
        counts = (f"{bidder[key]:,}" for key in ("calls", "bids", "timeouts"))
        rate = "-" if bidder["bid_rate"] is None else f"{bidder['bid_rate']:.1%}"
        prices = (_number(bidder[key]) for key in ("median_bid", "mean_bid", "highest_bid"))
        rows.append([_escaped(bidder["bidder"]), *counts, rate, *prices])
    figures = len(next(aligned([["", *row[1:]] for row in rows])))
    width = max(WIDTH - figures, 8) if maximum else None
    yield from aligned([[name[:width], *others] for name, *others in rows])


def _escaped(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"
