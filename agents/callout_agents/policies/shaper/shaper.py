"""`Shaper`: the chance of calling each bidder, given a request's features."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from callout_agents.policies.shaper.pacing import Pacer
from callout_agents.policies.shaper.serving import Decision, Server
from callout_agents.policies.shaper.storage import (
    SIGNATURES,
    VECTORS,
    ShaperParts,
    read_parts,
    shaper_files,
)
from callout_agents.policies.shaper.vectors import vectors_text
from callout_gym import CalloutError
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import PathLike, real_number, shown, whole_number, write_files

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Shaper:
    """Chooses whom to call from the features of a request and of its bidders.

    It forecasts each bidder's bid, and calls the set whose expected marginal revenues exceed a
    price per call. Get one from `fit` or `Shaper.load`.
    """

    _parts: ShaperParts

    def __post_init__(self) -> None:
        self._start_serving()

    @staticmethod
    def load(
        folder: PathLike,
        *,
        traffic: float = 1.0,
        servers: int = 1,
        replaces: "Shaper | None" = None,
    ) -> "Shaper":
        """Open a shaper. Its files are JSON and LightGBM's text, so nothing in them is run.

        Args:
            folder: What `save` or `callout fit` wrote.
            traffic: The part of the requests that it decides. The others get today's calls, so 0
                is a rollback. Raising it only adds requests.
            servers: How many shapers share the traffic. Each keeps to that part of every quota.
                With 1, workers that are forked after the load share the whole quota.
            replaces: The shaper that has served until now. Its recent calls go on counting towards
                the quotas.

        Returns:
            The shaper. A damaged folder raises `CalloutError`, which names the file and the cause.
        """
        traffic = real_number("traffic", traffic, 0, 1)
        servers = whole_number("servers", servers, 1)
        if not isinstance(replaces, Shaper | None):
            raise CalloutError(f"replaces must be a Shaper, not {shown(replaces)}.")
        shaper = Shaper(parts := read_parts(folder))
        if parts.quotas and isinstance(parts.quotas.window, str):
            for name, most in parts.quotas.calls.items():
                if 0 < most < servers:
                    raise CalloutError(
                        f"{name!r} may get {most} calls in {parts.quotas.window}, which leaves "
                        f"none for each of {servers} servers. Fit again with a longer window."
                    )
        # Kernels load on their first call, which must not be a live auction's.
        shaper.decide({}, shaper.bidders)
        shaper._start_serving(traffic, servers, replaces._server.pacer if replaces else None)
        return shaper

    def save(self, folder: PathLike) -> None:
        """Write the shaper, whole or not at all.

        Args:
            folder: Where to put its files. An earlier shaper there is replaced.
        """
        write_files(folder, self._files(), SIGNATURES)

    @property
    def features(self) -> list[str]:
        """The columns that it reads, as `read_log` takes them."""
        return list(self._parts.columns.features)

    @property
    def bidders(self) -> list[str]:
        """The bidders that it knows. Any other is always called."""
        return list(self._parts.model.encoding.bidder_names)

    @property
    def auction(self) -> str:
        """The auction that it was fitted for: "first_price" or "second_price"."""
        return self._parts.auction

    @property
    def is_filter(self) -> bool:
        """Whether it only drops calls that today's throttle makes, and so must run behind it."""
        return self._parts.is_filter

    @property
    def holdout(self) -> float:
        """The part of the auctions on which it calls everyone."""
        return self._parts.holdout

    @property
    def counts(self) -> dict[str, int]:
        """How many `requests` it has decided, and how many of them had each fault or were paced."""
        return self._server.counts

    def decide(
        self,
        request: Mapping[str, object],
        bidders: Mapping[str, Mapping[str, object] | None] | Iterable[str],
        *,
        today: Iterable[str] | None = None,
    ) -> Decision:
        """Choose whom to call in one live auction, within every bidder's quota.

        The holdout and the coins come from a keyed hash of the auction's id, so servers agree. Any
        thread may call this, and no request makes it raise: a value that is missing or malformed
        is taken as missing, an unknown bidder is called, and `counts` records both.

        Args:
            request: `auction_id`, `timestamp`, `floor` and the request's features. The time is Unix
                time in any unit, ISO 8601 or a `datetime`.
            bidders: The features of each bidder that may be called, by name, or only their names.
            today: Those whom today's throttle would call. The default is all of `bidders`. A filter
                calls the others only to explore.

        Returns:
            The decision, with `called`, `probabilities`, `holdout`, and `rows()` for the log.
        """
        return self._server.decide(request, bidders, today)

    def call_probabilities(self, rows: "pd.DataFrame") -> Floats:
        """Give the chance of each call outside the holdout, before any pacing.

        Args:
            rows: A row for each auction and candidate bidder, in any order, with the log's own
                column names: the auction's id, the bidder, the floor and the features. A column
                `called_today` stands for `today` in `decide`.

        Returns:
            [rows], in their order.
        """
        from callout_agents.policies.shaper.frames import encode_frame  # it loads pandas

        candidates, today, places = encode_frame(rows, self._parts)
        return self._parts.probabilities(candidates, today)[places]

    def _start_serving(
        self, traffic: float = 1.0, servers: int = 1, earlier: Pacer | None = None
    ) -> None:
        pacer = Pacer(self._parts.quotas, servers, earlier) if self._parts.quotas else None
        vars(self).update(server=Server(self._parts, pacer, traffic), serving=(traffic, servers))

    @property
    def _server(self) -> Server:
        server: Server = vars(self)["server"]
        return server

    def _files(self) -> dict[str, str]:
        return {VECTORS: vectors_text(self._parts)} | shaper_files(self._parts)

    def __getstate__(self) -> dict[str, object]:
        """A copy has a pacer of its own."""
        return {name: value for name, value in vars(self).items() if name != "server"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_serving(*state["serving"])

    def __repr__(self) -> str:
        features = ", ".join(self.features) or "no features"
        return f"<Shaper of {len(self.bidders)} bidders, {self.auction}: {features}>"


def parts_of(shaper: Shaper) -> ShaperParts:
    """What a shaper is made of, for the code that scores, exports and serves it."""
    return shaper._parts
