"""The flags that describe a market and its rules, shared by the commands that run one."""

import argparse
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from callout_agents.cli.log_flags import add_imputation_arguments, add_reading_arguments, read_from

if TYPE_CHECKING:
    from callout_gym import BidLog

_MARKETS = ("paper", "segmented", "small", "strategic", "context", "shading", "budgets", "goals")
_PASSED_ON = ("horizon", "window", "auction", "feedback", "half_life", "always_call", "call_cost")
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}  # for a flag that takes a list


def add_seed_arguments(add: Callable[..., object], default: int | None, meaning: str) -> None:
    """Add `--seeds`, which is a count, and `--seed`, which is the first of them."""
    add("--seeds", type=int, default=default, metavar="N", help=meaning)
    add("--seed", type=int, default=0, metavar="FIRST", help="the first seed (default: 0)")


def seeds_from(args: argparse.Namespace, count: int) -> range:
    """Return `count` seeds, from `--seed` on."""
    from callout_gym.core import whole_number

    first = whole_number("--seed", args.seed)
    return range(first, first + whole_number("--seeds", count, 1))


def add_source_arguments(parser: argparse.ArgumentParser, default_market: str) -> None:
    """Add the common flags that choose a market."""
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--market",
        choices=_MARKETS,
        metavar="NAME",
        help=f"a simulated market: {', '.join(_MARKETS)} (default: {default_market})",
    )
    source.add_argument("--log", metavar="FILE", help="a bid log", **MANY)
    parser.add_argument(
        "--auction",
        choices=("second_price", "first_price"),
        help="default: the market's or the log's own",
    )
    parser.set_defaults(market=None, default_market=default_market, bidding=None, call_cost=None)


def add_reaction_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--bidding` and `--call-cost`."""
    add = parser.add_argument_group("bidders who react, and calls that cost money").add_argument
    add_bidding_argument(add)
    add("--call-cost", type=float, metavar="C", help="of each call, in the unit of the bids")


def add_bidding_argument(add: Callable[..., object]) -> None:
    """Add `--bidding`, which `bidding_from` reads."""
    add(
        "--bidding",
        nargs="*",
        action="extend",
        metavar="RULE",
        help="shading, budgets or goals, with dials after commas, as in goals,fraction=0.5. On a "
        "log each rule is a scenario beside the replay, and the flag alone gives all that fit",
    )


def bidding_from(args: argparse.Namespace) -> Any:
    """Return the `bidding` keyword: one rule for a simulated market, and any number for a log."""
    from callout_agents.policies import with_options
    from callout_gym import CalloutError

    if args.bidding is None:
        return None
    rules = []
    for text in args.bidding:
        if text.lstrip().startswith("{"):
            try:
                rules.append(json.loads(text))
            except (ValueError, RecursionError) as error:
                raise CalloutError(f"--bidding is not valid JSON: {error}.") from None
        else:
            kind, dials = with_options(text)
            rules.append(dials | {"kind": kind})
    if args.log:
        return rules or "all"
    if len(rules) != 1:
        raise CalloutError(
            "A simulated market has one bidding rule. Name one, as in --bidding goals."
        )
    return rules[0]


def add_rule_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the rarer flags: the market's rules, its limits, and how a log is read."""
    add = parser.add_argument_group("the market").add_argument
    add("--horizon", type=int, metavar="T", help="slots per run")
    add("--reserve", type=float, metavar="R", help="the reserve price; overrides a log's floors")
    add(
        "--feedback",
        choices=("full", "called"),
        help="whose bids history holds (default: the market's own; called for a log)",
    )
    add("--half-life", type=float, metavar="H", help="slots after which evidence counts half")
    add("--retention", action="store_true", help="let squeezed bidders leave, on any market")

    add = parser.add_argument_group("limits").add_argument
    add(
        "--limit",
        choices=("slot", "bidder", "total"),
        help="what a share limits: calls per slot, to each bidder per window, or in all per "
        "window (default: the market's own; total for a log)",
    )
    add("--window", type=window_from, metavar="W", help="slots, or a duration such as 1s")
    add("--quotas", metavar="FILE", help="a CSV of bidder and quota (per window) or qps")
    add("--always-call", metavar="BIDDER", help="under contract: called on every slot", **MANY)
    add_reading_arguments(parser)
    add_imputation_arguments(parser)


def keywords_from(args: argparse.Namespace) -> dict[str, Any]:
    """The environment keywords, as `evaluate` takes them. Those not given are left out."""
    from callout_agents.evaluation import NAMED_MARKETS
    from callout_gym import CalloutError, ReplayMarket
    from callout_gym.registration import ENVIRONMENTS

    keywords = {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None}
    if args.retention:
        keywords["retention"] = {}
    if args.bidding is not None:
        keywords["bidding"] = bidding_from(args)
    if args.log:
        log = read_from(args.log, args)
        if args.quotas:
            keywords["bidder_quota"] = _quotas(args.quotas, log, args.window)
        keywords["market"] = ReplayMarket(
            log, args.missing, reserve=args.reserve, assume_all_bid=args.assume_all_bid
        )
        return keywords

    log_only = argparse.ArgumentParser()  # its defaults are the values of flags that were not given
    add_reading_arguments(log_only)
    add_imputation_arguments(log_only)
    for name, unset in {"quotas": None, **vars(log_only.parse_args([]))}.items():
        if getattr(args, name) != unset:
            flag = name.replace("_", "-")
            raise CalloutError(f"--{flag} is about a log. Add --log FILE, or leave it out.")
    name = args.market or args.default_market
    if args.reserve is None:
        return keywords | {"market": name}
    preset = ENVIRONMENTS[NAMED_MARKETS[name]]
    rules = {key: value for key, value in preset.items() if not key.endswith("_quota")}
    return rules | keywords | {"market": preset["market"] | {"reserve": args.reserve}}


def input_paths(args: argparse.Namespace, *policies: str) -> list[str]:
    """List what a command may read, for `check_outputs`. Names that are not files do no harm."""
    return [*(args.log or ()), *filter(None, [args.quotas]), *policies]


def window_from(text: str) -> int | str:
    """A count of slots, or else a duration."""
    return int(text) if text.lstrip("+-").isdecimal() else text


def _quotas(path: str, log: "BidLog", window: int | str | None) -> list[int]:
    from callout_gym import CalloutError
    from callout_gym.engine import nanoseconds
    from callout_gym.reading import read_quotas

    if window is None:
        raise CalloutError("--quotas needs a window. Say how long, as in --window 1s.")
    seconds = nanoseconds(window) / 1e9 if isinstance(window, str) else None
    quotas = read_quotas(path, log.bidder_names, seconds=seconds, sampling_rate=log.sampling_rate)
    return list(quotas.tolist())
