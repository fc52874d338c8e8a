"""A day of an exchange's traffic, with every bid known, behind a throttle that knows more.

It has 32 bidders, 5,000 domains, a daily wave, eligibility by country, daily budgets and six
resellers. Today's throttle keeps a cache of the users whom each bidder lately bid on, which the log
does not show. It always calls on a hit, and otherwise goes by a rate for each bidder and country.
With `several_units`, a request has one to four impressions, and some carry a deal.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from callout_agents import Shaper

FEATURES = ["country", "device", "size", "domain", "user_matched"]
N_BIDDERS, N_RESELLERS, N_DOMAINS, N_COUNTRIES = 32, 6, 5000, 20
DEVICES = np.array(["phone", "desktop", "tablet"])
SIZES = np.array(["300x250", "728x90", "320x50", "160x600", "300x600"])
BIDDERS = np.array([f"dsp{number:02}" for number in range(N_BIDDERS)])
PLACES = {name: place for place, name in enumerate(BIDDERS.tolist())}
START = 1_767_225_600_000  # 2026-01-01, in Unix milliseconds
DAY = 86_400_000


@dataclass(frozen=True)
class Day:
    """Impressions, and tables of impressions × bidders. A request's rows agree on its calls."""

    requests: pd.DataFrame
    eligible: np.ndarray
    matched: np.ndarray
    today: np.ndarray  # the calls of today's throttle
    deals: np.ndarray  # the calls that must be made
    bids: np.ndarray  # 0 for none

    @property
    def is_first(self) -> np.ndarray:
        """Which impressions begin a request."""
        return ~self.requests["auction_id"].duplicated().to_numpy()

    def rows(self, candidates: np.ndarray) -> pd.DataFrame:
        """A row for each of these candidates, with what is known before the call."""
        requests, bidders = np.nonzero(candidates)
        rows = self.requests.iloc[requests].reset_index(drop=True)
        rows["bidder"] = pd.Categorical.from_codes(bidders, BIDDERS)
        rows["user_matched"] = self.matched[candidates]
        if self.deals.any():
            rows["must_call"] = self.deals[candidates]
        return rows

    def ordinary_log(self) -> pd.DataFrame:
        """What an exchange logs: a row for each call that it made, and each of its impressions."""
        bids = self.bids[self.today]
        return self.rows(self.today).assign(bid=np.where(bids > 0, bids, np.nan))

    def calls(self, called: np.ndarray) -> float:
        """How many calls these are."""
        return float(called[self.is_first].sum())

    def revenue(self, called: np.ndarray, auction: str, take_rates: np.ndarray | None = None):
        """The revenue of these calls, which is net with `take_rates`."""
        bids = self.bids * called
        second, first = np.sort(bids, axis=1)[:, -2:].T
        prices = first
        if auction == "second_price":
            prices = (first > 0) * np.maximum(second, self.requests["floor"].to_numpy())
        return float(
            np.sum(prices * (1 if take_rates is None else take_rates[bids.argmax(axis=1)]))
        )


class ExchangeMarket:
    """The bidders and domains of one seed. Each day draws new requests."""

    def __init__(self, seed: int, several_units: bool = False) -> None:
        self.seed = seed
        self.several_units = several_units
        rng = np.random.default_rng([seed, 0])
        shapes = {"country": N_COUNTRIES, "device": 3, "size": 5, "topic": 30}
        self.rate_effects = {
            name: rng.normal(0, 0.7, (count, N_BIDDERS)) for name, count in shapes.items()
        }
        self.price_effects = {
            name: rng.normal(0, 0.2, (count, N_BIDDERS)) + rng.normal(0, 0.3, (count, 1))
            for name, count in shapes.items()
        }
        self.rates, self.prices = rng.normal(-4.2, 0.8, N_BIDDERS), rng.normal(0, 0.4, N_BIDDERS)
        self.topics, self.quality = rng.integers(30, size=N_DOMAINS), rng.normal(0, 0.5, N_DOMAINS)
        self.floors = rng.choice([0.05, 0.1, 0.25, 0.5], N_DOMAINS)
        self.sells_in = rng.random((N_COUNTRIES, N_BIDDERS)) < 0.85
        self.match_rates = rng.uniform(0.25, 0.8, N_BIDDERS)
        self.budget_hours = np.where(
            rng.random(N_BIDDERS) < 0.2, rng.uniform(15, 22, N_BIDDERS), 24
        )
        self.sources = rng.choice(N_BIDDERS - N_RESELLERS, N_RESELLERS, replace=False)
        stale = self.rate_effects["country"] + rng.normal(0, 0.7, (N_COUNTRIES, N_BIDDERS))
        self.throttle_rates = np.clip(expit(stale), 0.15, 0.9)
        self.take_rates = rng.uniform(0.05, 0.25, N_BIDDERS).round(3)
        self.deal_buyers = np.where(
            rng.random(N_DOMAINS) < 0.05, rng.integers(8, size=N_DOMAINS), -1
        )

    def day(self, number: int, n_requests: int = 100_000, down=None) -> Day:
        """Draw one day. `down` gives, by a bidder's number, the hour from which it does not bid."""
        rng, cells = np.random.default_rng([self.seed, 1, number]), (n_requests, N_BIDDERS)
        grid = np.linspace(0, 24, 1441)
        wave = np.cumsum(1 - 0.6 * np.cos((grid - 3) * np.pi / 12))
        hours = np.interp(np.sort(rng.uniform(wave[0], wave[-1], n_requests)), wave, grid)
        domains, countries = (_zipf(rng, count, n_requests) for count in (N_DOMAINS, N_COUNTRIES))
        levels = {
            "country": countries,
            "device": rng.choice(3, n_requests, p=[0.6, 0.3, 0.1]),
            "size": _zipf(rng, 5, n_requests),
            "topic": self.topics[domains],
        }
        matched = rng.random(cells) < self.match_rates
        wanted = matched & (rng.random(cells) < 0.1)  # the user is on one of the bidder's lists
        user, quality = rng.normal(0, 0.5, (n_requests, 1)), self.quality[domains, np.newaxis]

        of = np.arange(n_requests)  # each impression's request
        deals = np.zeros(cells, bool)
        if self.several_units:
            of = np.repeat(of, rng.choice([1, 2, 3, 4], n_requests, p=[0.5, 0.25, 0.15, 0.1]))
            deals = self.deal_buyers[domains, np.newaxis] == np.arange(N_BIDDERS)
            levels = {name: level[of] for name, level in levels.items()}
            levels["size"] = _zipf(rng, 5, len(of))
        is_cached = wanted & (rng.random(cells) < 0.7) if self.several_units else None
        passes = rng.random(cells) < self.throttle_rates[countries] if self.several_units else None
        hours, domains, countries = hours[of], domains[of], countries[of]
        matched, wanted, user, quality, deals = (
            matched[of],
            wanted[of],
            user[of],
            quality[of],
            deals[of],
        )
        cells = (len(of), N_BIDDERS)

        log_odds = self.rates + 2 * deals + 1.5 * matched + 2.5 * wanted + quality + user
        log_bids = self.prices + 0.3 * matched + 0.5 * wanted + quality + user
        for name, level in levels.items():
            log_odds += self.rate_effects[name][level]
            log_bids += self.price_effects[name][level]
        until = self.budget_hours.copy()
        for bidder, hour in (down or {}).items():
            until[bidder] = min(until[bidder], hour)
        does_bid = (rng.random(cells) < expit(log_odds)) & (hours[:, None] < until)
        bids = does_bid * np.exp(log_bids + rng.normal(0, 0.5, cells))
        relays = rng.random((len(of), N_RESELLERS)) < 0.7
        bids[:, -N_RESELLERS:] = 0.85 * bids[:, self.sources] * relays
        eligible, floors = self.sells_in[countries], self.floors[domains]
        bids = bids.round(4) * eligible * (bids.round(4) >= floors[:, np.newaxis])

        if self.several_units:
            today = eligible & ((is_cached | passes)[of] | deals)
        else:
            is_cached = wanted & (rng.random(cells) < 0.7)
            today = eligible & (is_cached | (rng.random(cells) < self.throttle_rates[countries]))
        requests = pd.DataFrame(
            {
                "auction_id": number * 10**9 + of,
                "timestamp": START + number * DAY + (hours * DAY / 24).astype(np.int64),
                "floor": floors,
                "country": _named(countries, "c", N_COUNTRIES),
                "device": pd.Categorical.from_codes(levels["device"], DEVICES),
                "size": pd.Categorical.from_codes(levels["size"], SIZES),
                "domain": _named(domains, "site", N_DOMAINS),
            }
        )
        if self.several_units:
            requests["ad_unit"] = requests.groupby("auction_id").cumcount()
        return Day(requests, eligible, matched, today, deals & eligible, bids)


def serve(shaper: Shaper, day: Day, rows: list | None = None) -> np.ndarray:
    """The calls of a filter behind today's throttle. `rows` takes the log."""
    called = np.zeros(day.today.shape, bool)
    units = day.requests.to_dict("records")
    firsts = np.append(np.flatnonzero(day.is_first), len(units)).tolist()
    for first, stop in itertools.pairwise(firsts):
        matched = day.matched[first].tolist()
        bidders = {
            str(BIDDERS[place]): {"user_matched": matched[place]}
            for place in np.flatnonzero(day.today[first])
        }
        request = units[first] | {"ad_units": units[first:stop]}
        decision = shaper.decide(request, bidders, must_call=BIDDERS[day.deals[first]].tolist())
        called[first:stop, [PLACES[name] for name in decision.called]] = True
        for row in decision.rows() if rows is not None else ():
            bid = day.bids[first + int(row["ad_unit"]), PLACES[row["bidder"]]]
            rows.append(row | {"bid": bid if bid and not row["status"] else None})
    return called


def outcome(day: Day, called: np.ndarray, auction: str, take_rates: np.ndarray) -> dict:
    """What these calls truly keep of today's."""
    return {
        "saved": 1 - day.calls(called) / day.calls(day.today),
        "gross": day.revenue(called, auction) / day.revenue(day.today, auction),
        "net": day.revenue(called, auction, take_rates)
        / day.revenue(day.today, auction, take_rates),
    }


def _zipf(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    weights = 1 / np.arange(1, count + 1)
    return rng.choice(count, size, p=weights / weights.sum())


def _named(codes: np.ndarray, prefix: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{prefix}{number}" for number in range(count)])
