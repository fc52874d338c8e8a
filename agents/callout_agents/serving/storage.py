"""A shaper's folder: `shaper.json`, and the three files of the model that it vouches for.

`effects.json` holds the levels and their effects, and `chance.txt` and `size.txt` LightGBM's trees.
The description has a hash of each, so a folder that was copied in part is refused. Everything that
a kernel indexes by is checked on the way in.
"""

import hashlib
import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from callout_agents.models import BoostedBidModel, Effects, Encoding, Feature, Regression, n_inputs
from callout_agents.schemas import (
    BidderPricing,
    EffectsFile,
    FeatureLevels,
    FilterSettings,
    NewerFormat,
    Recipe,
    ShaperFile,
    TrafficFile,
    as_type,
    parse_stored,
)
from callout_agents.serving.model import FORMAT_VERSION, ShaperModel
from callout_agents.serving.pricing import Pricing
from callout_agents.serving.traffic import Traffic, traffic_file, traffic_of
from callout_agents.serving.valuation import Valuation
from callout_gym import CalloutError
from callout_gym.core import Array, PathLike, read_written, shown
from callout_gym.engine import nanoseconds

DESCRIPTION = "shaper.json"
EFFECTS = "effects.json"
VECTORS = "vectors.json"
TRAFFIC = "traffic.json"
REPORT = "fit.json"
_CHANCE = "chance.txt"
_SIZE = "size.txt"
SIGNATURES = {
    DESCRIPTION: rb'"format_version".*"auction"',
    EFFECTS: rb'^\{"features":',
    VECTORS: rb'^\{"format_version": \d+, "runs":',
    TRAFFIC: rb'^\{"min_shares":',
    **dict.fromkeys((_CHANCE, _SIZE), rb"^tree\s+version="),
}
_MAX_BYTES = 2**28  # of one file
_MAX_OVERLAPPING = 1024  # bidders
_ATTEMPTS = 20  # to read all the files between two saves


def shaper_files(model: ShaperModel) -> dict[str, str]:
    """The text of each file, by name, with the description last."""
    bid_model = model.bid_model
    effects = EffectsFile(
        features=[
            FeatureLevels(one.name, one.kind, one.texts, one.values)
            for one in bid_model.encoding.features
        ],
        chance=_as_float32(bid_model.chance.effects.means),
        size=_as_float32(bid_model.size.effects.means),
        log_sds=bid_model.log_sds.tolist(),
        common_sd=bid_model.common_sd,
        least_log_bid=bid_model.min_log_bid,
    )
    files = {
        EFFECTS: _as_json(effects, separators=(",", ":")),
        _CHANCE: bid_model.chance.trees,
        _SIZE: bid_model.size.trees,
    }
    if model.traffic is not None:
        files[TRAFFIC] = _as_json(traffic_file(model.traffic), separators=(",", ":"))
    prices = (part.tolist() for part in model.pricing)
    names = bid_model.encoding.bidder_names
    valuation = model.valuation
    weights = [None] * len(names) if valuation.weights is None else valuation.weights.tolist()
    bidders = zip(names, *prices, weights, strict=False)
    description = ShaperFile(
        format_version=model.format_version,
        id=model.id,
        auction="first_price" if model.auction == "first_price" else "second_price",
        filter=None if model.exploration is None else FilterSettings(model.exploration),
        holdout=model.holdout,
        key=model.key,
        learned=model.learned,
        log_auctions=model.n_log_auctions,
        columns=model.columns,
        quotas=model.quotas,
        bidders=[BidderPricing(*bidder) for bidder in bidders],
        overlaps=valuation.overlaps,
        counts_rivals=valuation.counts_rivals,
        recipe=model.recipe,
        sha256={name: _digest(text) for name, text in files.items()},
    )
    return files | {DESCRIPTION: _as_json(description, indent=1)}


def _as_float32(values: Array) -> list[float]:
    return [float(f"{value:.9g}") for value in values.tolist()]  # nine digits give it back exactly


def _as_json(file: msgspec.Struct, **layout: Any) -> str:
    return json.dumps(file, default=msgspec.structs.asdict, allow_nan=False, **layout) + "\n"


def read_model(folder: PathLike) -> ShaperModel:
    """Read and check a shaper's folder, even while it is being replaced."""
    folder = Path(folder)
    contents = _read_files(folder)
    if isinstance(contents[DESCRIPTION], FileNotFoundError | NotADirectoryError):
        raise CalloutError(
            f"{folder} is not a shaper: it has no {DESCRIPTION}. Give a folder that fit wrote."
        )
    with _blaming(folder, DESCRIPTION):
        text = _text_of(contents[DESCRIPTION])
        fields = parse_stored(text, FORMAT_VERSION, f"{folder} holds a shaper")
        description = as_type(fields, ShaperFile)
        _check_description(description)
    digests = description.sha256
    with _blaming(folder, EFFECTS):
        effects = as_type(json.loads(_text_of(contents[EFFECTS], digests[EFFECTS])), EffectsFile)
        encoding = _encoding_of(effects, tuple(bidder.name for bidder in description.bidders))

    def regression(name: str, means: list[float]) -> Regression:
        found = Effects.zero(encoding)._replace(means=np.array(means, np.float32))
        with _blaming(folder, name):
            read = Regression(found, _text_of(contents[name], digests[name]), n_inputs(encoding))
            _ = read.forest  # reads the trees now, so that damaged ones are refused here
        return read

    traffic = None
    if TRAFFIC in digests:
        with _blaming(folder, TRAFFIC):
            fields = json.loads(_text_of(contents[TRAFFIC], digests[TRAFFIC]))
            traffic = traffic_of(as_type(fields, TrafficFile), encoding)
    report = contents[REPORT]
    was_guessed = isinstance(report, bytes) and b'"auction_source": "assumed"' in report
    weights = [bidder.weight for bidder in description.bidders]
    return ShaperModel(
        bid_model=BoostedBidModel(
            encoding=encoding,
            chance=regression(_CHANCE, effects.chance),
            size=regression(_SIZE, effects.size),
            log_sds=np.array(effects.log_sds),
            common_sd=effects.common_sd,
            min_log_bid=effects.least_log_bid,
        ),
        pricing=Pricing.of_known(
            log_prices=np.array([bidder.log_price for bidder in description.bidders]),
            costs=np.array([bidder.cost for bidder in description.bidders]),
            floors=np.array([bidder.floor for bidder in description.bidders]),
            holdout_floors=np.array([bidder.holdout_floor for bidder in description.bidders]),
        ),
        valuation=Valuation(
            first_price=description.auction == "first_price",
            n_bidders=len(weights),
            overlaps=description.overlaps,
            weights=None if None in weights else np.array(weights),
            counts_rivals=description.counts_rivals,
        ),
        format_version=description.format_version,
        recipe=description.recipe or _recipe_in(report, description, traffic),
        holdout=description.holdout,
        columns=description.columns,
        quotas=description.quotas,
        key=description.key,
        learned=description.learned,
        traffic=traffic,
        exploration=description.filter.exploration if description.filter else None,
        n_log_auctions=description.log_auctions,
        is_auction_known=not was_guessed,
    )


def _recipe_in(
    report: bytes | OSError, description: ShaperFile, traffic: Traffic | None
) -> Recipe | None:
    """A shaper of format 1 has its aim only in its report, and its limits in their effects."""
    if isinstance(report, OSError):
        return None
    try:
        aim = msgspec.json.decode(report, type=dict[str, Any])["aim"]
        contracts = [bidder.name for bidder in description.bidders if bidder.floor == 1]
        minimum = dict(traffic.min_shares) if traffic else {}
        return as_type({"aim": aim, "always_call": contracts, "min_share": minimum}, Recipe)
    except (ValueError, KeyError):  # serving does without the report
        return None


@contextmanager
def _blaming(folder: Path, name: str) -> Iterator[None]:
    try:
        yield
    except NewerFormat:
        raise
    except (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        cause = str(error).rstrip(".")
        if isinstance(error, OSError):
            cause = f"it cannot be read ({error.strerror})"
        elif isinstance(error, KeyError):
            cause = f"it lacks {error}"
        raise CalloutError(
            f"The shaper in {folder} is damaged. In {name}: {cause}. Copy the whole folder again, "
            "or fit a new one."
        ) from error


def _text_of(content: bytes | OSError, digest: str | None = None) -> str:
    if isinstance(content, OSError):
        raise content
    if len(content) > _MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MiB")
    # As git or an editor may have left it: with a byte order mark, or other line ends.
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig").read()
    if digest not in (None, _digest(text)):
        raise ValueError(f"it is not the file that {DESCRIPTION} was written with")
    return text


def _read_files(folder: Path) -> dict[str, bytes | OSError]:
    """Each file's bytes, or why it has none. They are read again if a save came in between."""

    def read(name: str) -> bytes | OSError:
        try:
            return read_written(folder, name, _MAX_BYTES + 1)
        except OSError as error:
            return error

    for _ in range(_ATTEMPTS):
        names = (DESCRIPTION, EFFECTS, _CHANCE, _SIZE, TRAFFIC, REPORT)
        contents = {name: read(name) for name in names}
        if isinstance(contents[DESCRIPTION], OSError) or read(DESCRIPTION) == contents[DESCRIPTION]:
            break
    return contents


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _check_description(description: ShaperFile) -> None:
    names = [bidder.name for bidder in description.bidders]
    columns = description.columns
    for listed in (names, columns.features, columns.bidder_features, columns.segment_by):
        _check_distinct(listed)
    n_weights = sum(bidder.weight is not None for bidder in description.bidders)
    if n_weights < len(names) and (n_weights or not description.counts_rivals):
        raise ValueError("some bidders lack a weight")
    places = {at for pair in description.overlaps for at in (pair.bidder, pair.rival)}
    if max(places, default=-1) >= len(names) or len(places) > _MAX_OVERLAPPING:
        raise ValueError("overlaps names a bidder that is not there, or too many")
    if description.quotas and isinstance(description.quotas.window, str):
        nanoseconds(description.quotas.window)
    "".join([description.key, *names]).encode()  # they are hashed in serving, which must not fail
    for name in (EFFECTS, _CHANCE, _SIZE):
        if name not in description.sha256:
            raise KeyError(name)


def _encoding_of(effects: EffectsFile, bidders: tuple[str, ...]) -> Encoding:
    """The encoding, once each list is found to be as long as the kernels take it to be."""
    features = []
    for one in effects.features:
        _check_distinct(one.texts)
        unused = one.values if one.kind == "category" else one.texts
        if unused or np.any(np.diff(one.values) <= 0):
            raise ValueError(f"the levels of {shown(one.name)} do not fit its kind")
        features.append(Feature(one.name, one.kind, one.texts, one.values))
    n_rows = len(bidders) + 1
    n_effects = n_rows * (1 + sum(feature.missing + 1 for feature in features))
    for name, count in {"chance": n_effects, "size": n_effects, "log_sds": n_rows}.items():
        if len(getattr(effects, name)) != count:
            raise ValueError(f"{name} is not a list of {count:,} numbers")
    return Encoding(bidders, tuple(features))


def _check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"{shown(list(names))} has a name twice")
