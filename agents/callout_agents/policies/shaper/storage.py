"""A shaper's folder: `shaper.json`, and the three files of the model that it vouches for.

`effects.json` holds the levels and their effects, and `chance.txt` and `size.txt` LightGBM's trees.
The description has a hash of each, so a folder that was copied in part is refused. Everything that
a kernel indexes by is checked on the way in.
"""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from callout_agents.models.boosting import BoostedBidModel, Regression
from callout_agents.models.effects import Effects, n_inputs
from callout_agents.models.encoding import Candidates, Encoding, Feature
from callout_agents.policies.shaper.pricing import LOG_LIMIT, Pricing
from callout_agents.policies.shaper.traffic import Traffic, parse_traffic, traffic_text
from callout_gym import CalloutError
from callout_gym.core.arrays import Bools, Floats
from callout_gym.toolkit import (
    COLUMNS,
    PathLike,
    nanoseconds,
    one_of,
    plain,
    read_written,
    real_number,
    shown,
    whole_number,
)

FORMAT_VERSION = 2
DESCRIPTION, EFFECTS, VECTORS = "shaper.json", "effects.json", "vectors.json"
TRAFFIC, REPORT = "traffic.json", "fit.json"
_TREES = {"chance": "chance.txt", "size": "size.txt"}
SIGNATURES = {
    DESCRIPTION: rb'"format_version".*"auction"',
    EFFECTS: rb'^\{"features":',
    VECTORS: rb'^\{"format_version": \d+, "runs":',
    TRAFFIC: rb'^\{"min_shares":',
    **dict.fromkeys(_TREES.values(), rb"^tree\s+version="),
}
_MOST_BYTES = 2**28  # of one file
_ATTEMPTS = 20  # to read all the files between two saves

Parsed = TypeVar("Parsed")


class LogColumns(NamedTuple):
    """How the log that a shaper learned from names things."""

    features: tuple[str, ...]
    bidder_features: tuple[str, ...]  # those of `features` that differ within an auction
    segment_by: tuple[str, ...]  # what makes a segment, if that is not a column of its own
    renamed: Mapping[str, str]  # the user's names for ours, as `read_log` takes them
    price_scale: float  # what a floor in those columns is multiplied by
    stand_ins: tuple[str, ...] = ()  # features that were partly read from a field of another name

    def spellings(self, name: str) -> list[str]:
        """What a column may be called, best first. Match them to names as given or made `plain`."""
        role = COLUMNS.role_of(name)
        names = (name, self.renamed.get(role), role, *COLUMNS.aliases.get(role, ()))
        return [spelling for one in names if one for spelling in (one, plain(one))]


class Quotas(NamedTuple):
    """The most calls that bidders may get. Serving enforces them."""

    calls: Mapping[str, int]  # by bidder, per window of the real traffic
    window: int | str  # a count of auctions, or a duration


class ShaperParts(NamedTuple):
    """All that a shaper stores."""

    model: BoostedBidModel
    pricing: Pricing
    auction: str
    holdout: float
    columns: LogColumns
    quotas: Quotas | None
    key: str  # of the hash that draws the holdout and the coins
    learned: tuple[int, int] | None  # the Unix seconds that its training auctions lie within
    traffic: Traffic | None = None  # for exports; deciding does without
    # Only a filter has this: its chance of a call that today's throttle skips.
    exploration: float | None = None
    n_log_auctions: int | None = None  # in the log that it was fitted on
    is_auction_known: bool = True  # some shapers of format 1 were fitted on a guess

    @property
    def is_filter(self) -> bool:
        """Whether it chooses only among the calls of today's throttle."""
        return self.exploration is not None

    @property
    def format_version(self) -> int:
        """The lowest that describes it, so an older reader refuses only what it would misuse."""
        return 2 if self.is_filter or self.model.encoding.reads_today else 1

    @property
    def id(self) -> str:
        """Text that tells it from other shapers in a log."""
        rules = repr((self.key, self.holdout, self.exploration, self.auction))
        prices = np.concatenate(self.pricing).tobytes()
        return "s-" + hashlib.sha256(rules.encode() + prices).hexdigest()[:12]

    def log_values(self, rows: Candidates) -> Floats:
        """The logarithm of each call's value."""
        first_price = self.auction == "first_price"
        return self.pricing.log_values(rows, self.model.forecast(rows), first_price)

    def probabilities(self, rows: Candidates, today: Bools | None = None) -> Floats:
        """Each row's chance of a call, outside the holdout and before pacing.

        `today` marks the calls of today's throttle, which by default are all of them.
        """
        if self.exploration is None or today is None or today.all():
            return self.pricing.probabilities(self.log_values(rows), rows.bidders)
        probabilities = np.minimum(self.pricing.floors[rows.bidders], self.exploration)
        probabilities[today] = self.probabilities(rows.keeping(today))
        return probabilities


def key_of(model: BoostedBidModel) -> str:
    """A key that nobody outside can guess, and that the same fit gives again."""
    effects = model.chance.effects.means.tobytes() + model.size.effects.means.tobytes()
    return hashlib.sha256(effects).hexdigest()[:32]


def shaper_files(parts: ShaperParts) -> dict[str, str]:
    """The text of each file, by name, with the description last."""
    model, pricing = parts.model, parts.pricing
    effects = {
        "features": [
            {"name": one.name, "kind": one.kind, "texts": one.texts, "values": one.values}
            for one in model.encoding.features
        ],
        # Nine digits give a float32 back exactly.
        **{
            name: [float(f"{mean:.9g}") for mean in getattr(model, name).effects.means.tolist()]
            for name in _TREES
        },
        "log_sds": model.log_sds.tolist(),
        "common_sd": model.common_sd,
        "least_log_bid": model.least_log_bid,
    }
    files = {EFFECTS: json.dumps(effects, separators=(",", ":"), allow_nan=False) + "\n"}
    files |= {file: getattr(model, name).trees for name, file in _TREES.items()}
    if parts.traffic is not None:
        files[TRAFFIC] = traffic_text(parts.traffic)
    bidders = zip(model.encoding.bidder_names, *(part.tolist() for part in pricing), strict=False)
    description = {
        "format_version": parts.format_version,
        "id": parts.id,
        "auction": parts.auction,
        "filter": {"exploration": parts.exploration} if parts.is_filter else None,
        "holdout": parts.holdout,
        "key": parts.key,
        "learned": parts.learned,
        "log_auctions": parts.n_log_auctions,
        "columns": parts.columns._asdict(),
        "quotas": parts.quotas and parts.quotas._asdict(),
        "bidders": [
            dict(zip(("name", "log_price", "cost", "floor"), bidder, strict=True))
            for bidder in bidders
        ],
        "sha256": {name: _digest(text) for name, text in files.items()},
    }
    return files | {DESCRIPTION: json.dumps(description, indent=1, allow_nan=False) + "\n"}


def pricing_of(log_prices: Floats, costs: Floats, floors: Floats) -> Pricing:
    """The known bidders' pricing, with the entry for unseen ones, who are always called."""
    return Pricing(np.append(log_prices, -LOG_LIMIT), np.append(costs, 1.0), np.append(floors, 1.0))


def read_parts(folder: PathLike) -> ShaperParts:
    """Read and check a shaper's folder, even while it is being replaced."""
    folder = Path(folder)
    contents = _read_files(folder)
    if isinstance(contents[DESCRIPTION], FileNotFoundError | NotADirectoryError):
        raise CalloutError(
            f"{folder} is not a shaper: it has no {DESCRIPTION}. Give a folder that fit wrote."
        )

    def read(name: str, parse: Callable[[str], Parsed], digest: str | None = None) -> Parsed:
        try:
            if isinstance(content := contents[name], OSError):
                raise content
            if len(content) > _MOST_BYTES:
                raise ValueError(f"it is larger than the limit of {_MOST_BYTES // 2**20} MiB")
            # As git or an editor may have left it: with a byte order mark, or other line ends.
            text = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig").read()
            if digest not in (None, _digest(text)):
                raise ValueError(f"it is not the file that {DESCRIPTION} was written with")
            return parse(text)
        except OSError as error:
            cause = f"it cannot be read ({error.strerror})"
        except KeyError as error:
            cause = f"it lacks {error}"
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            cause = str(error).rstrip(".")
        raise CalloutError(
            f"The shaper in {folder} is damaged. In {name}: {cause}. Copy the whole folder again, "
            "or fit a new one."
        )

    version = read(DESCRIPTION, _version)
    if version > FORMAT_VERSION:
        raise CalloutError(
            f"{folder} holds a shaper of format {version}, but this version reads formats up to "
            f"{FORMAT_VERSION}. Upgrade callout-gym."
        )
    names, digests, assemble = read(DESCRIPTION, lambda text: _description(json.loads(text)))
    encoding, effects, spreads = read(
        EFFECTS, lambda text: _effects(json.loads(text), names), digests[EFFECTS]
    )

    def regression(name: str) -> Regression:
        def parse(text: str) -> Regression:
            found = Regression(effects[name], text, n_inputs(encoding))
            _ = found.forest  # reads the trees now, so that damaged ones are refused here
            return found

        return read(_TREES[name], parse, digests[_TREES[name]])

    model = BoostedBidModel(encoding, regression("chance"), regression("size"), *spreads)
    traffic = None
    if TRAFFIC in digests:
        traffic = read(TRAFFIC, lambda text: parse_traffic(text, encoding), digests[TRAFFIC])
    report = contents[REPORT]
    was_guessed = isinstance(report, bytes) and b'"auction_source": "assumed"' in report
    return assemble(model)._replace(traffic=traffic, is_auction_known=not was_guessed)


def _read_files(folder: Path) -> dict[str, bytes | OSError]:
    """Each file's bytes, or why it has none. They are read again if a save came in between."""

    def read(name: str) -> bytes | OSError:
        try:
            return read_written(folder, name, _MOST_BYTES + 1)
        except OSError as error:
            return error

    for _ in range(_ATTEMPTS):
        names = (DESCRIPTION, EFFECTS, *_TREES.values(), TRAFFIC, REPORT)
        contents = {name: read(name) for name in names}
        if isinstance(contents[DESCRIPTION], OSError) or read(DESCRIPTION) == contents[DESCRIPTION]:
            break
    return contents


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _version(text: str) -> int:
    return whole_number("format_version", json.loads(text)["format_version"], 1)


def _description(
    fields: Any,
) -> tuple[tuple[str, ...], dict[str, str], Callable[[BoostedBidModel], ShaperParts]]:
    bidders, columns, quotas = fields["bidders"], fields["columns"], fields["quotas"]
    names = _texts([bidder["name"] for bidder in bidders])
    ranges = {"log_price": (-LOG_LIMIT, LOG_LIMIT), "cost": (1e-12, 1e12), "floor": (0, 1)}
    pricing = pricing_of(
        *(
            np.array([real_number(key, bidder[key], *ends) for bidder in bidders])
            for key, ends in ranges.items()
        )
    )
    columns = LogColumns(
        _texts(columns["features"]),
        _texts(columns["bidder_features"]),
        _texts(columns["segment_by"]),
        {role: str(name) for role, name in columns["renamed"].items()},
        real_number("price_scale", columns["price_scale"], above=True),
        _texts(columns.get("stand_ins", [])),
    )
    if quotas is not None:
        window = quotas["window"]
        nanoseconds(window) if isinstance(window, str) else whole_number("window", window, 1)
        calls = {name: whole_number("A quota", most) for name, most in quotas["calls"].items()}
        quotas = Quotas(calls, window)
    auction = one_of("auction", fields["auction"], ("first_price", "second_price"))
    holdout = real_number("holdout", fields["holdout"], 0, 1)
    digests = {name: str(fields["sha256"][name]) for name in (EFFECTS, *_TREES.values())}
    if TRAFFIC in fields["sha256"]:
        digests[TRAFFIC] = str(fields["sha256"][TRAFFIC])
    (key,), learned = _texts([fields["key"]]), fields["learned"]
    "".join([key, *names]).encode()  # they are hashed in serving, which must not fail
    if learned is not None:
        first, last = (whole_number("learned", time, -(10**10), 10**10) for time in learned)
        learned = first, last
    exploration = n_auctions = None
    if fields.get("filter") is not None:
        exploration = real_number("exploration", fields["filter"]["exploration"], 0, 1)
    if fields.get("log_auctions") is not None:
        n_auctions = whole_number("log_auctions", fields["log_auctions"])
    rest = (pricing, auction, holdout, columns, quotas, key, learned, None, exploration, n_auctions)
    return names, digests, lambda model: ShaperParts(model, *rest)


def _effects(
    fields: Any, bidders: tuple[str, ...]
) -> tuple[Encoding, dict[str, Effects], tuple[Floats, float, float]]:
    features = []
    for one in fields["features"]:
        kind = one_of("kind of feature", one["kind"], ("category", "whole", "binned"))
        texts, values = _texts(one["texts"]), _numbers("values", one["values"], most=np.inf)
        if np.any(np.diff(values) <= 0) or len(values if kind == "category" else texts):
            raise ValueError(f"the levels of {shown(one['name'])} do not fit its kind")
        features.append(Feature(str(one["name"]), kind, texts, tuple(values.tolist())))
    encoding = Encoding(bidders, tuple(features))
    size = (len(bidders) + 1) * (1 + sum(feature.missing + 1 for feature in features))
    effects = {}
    for name in _TREES:
        means = _numbers(name, fields[name], size).astype(np.float32)
        effects[name] = Effects.zero(encoding)._replace(means=means)
    log_sds = _numbers("log_sds", fields["log_sds"], len(bidders) + 1)
    if log_sds.min() <= 0:
        raise ValueError("log_sds must be above 0")
    common_sd = real_number("common_sd", fields["common_sd"], 0, 30)
    least = real_number("least_log_bid", fields["least_log_bid"], -1e3, 1e3)
    return encoding, effects, (log_sds, common_sd, least)


def _texts(given: object) -> tuple[str, ...]:
    if not isinstance(given, list) or not all(isinstance(text, str) for text in given):
        raise ValueError(f"{shown(given)} is not a list of names")
    if len(set(given)) < len(given):
        raise ValueError(f"{shown(given)} has a name twice")
    return tuple(given)


def _numbers(name: str, given: object, count: int | None = None, most: float = 1e3) -> Floats:
    numbers = np.array(given, np.float64)
    if numbers.ndim != 1 or count not in (None, len(numbers)) or not np.all(abs(numbers) < most):
        how_many = "" if count is None else f"{count:,} "
        raise ValueError(f"{name} is not a list of {how_many}numbers within range")
    return numbers
