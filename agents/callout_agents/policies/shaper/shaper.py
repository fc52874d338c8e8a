"""`Shaper`: the chance of calling each bidder, given a request's features."""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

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
from callout_gym.toolkit import PathLike, shown, whole_number, write_files

if TYPE_CHECKING:
    import pandas as pd

_STARTING = threading.Lock()  # so that threads whose first requests meet share one pacer


@dataclass(frozen=True, eq=False, repr=False)
class Shaper:
    """Chooses whom to call from the features of a request and of its bidders.

    It forecasts each bidder's bid, and calls the set whose expected marginal revenues exceed a
    price per call. Get one from `fit` or `Shaper.load`.
    """

    _parts: ShaperParts

    @staticmethod
    def load(folder: PathLike, *, servers: int = 1, replaces: "Shaper | None" = None) -> "Shaper":
        """Open a shaper. Its files are JSON and LightGBM's text, so nothing in them is run.

        Args:
            folder: What `save` or `callout fit` wrote.
            servers: How many processes share the traffic. Each keeps to that part of every quota.
            replaces: The shaper that has served until now. Its recent calls go on counting towards
                the quotas.

        Returns:
            The shaper. A damaged folder raises `CalloutError`, which names the file and the cause.
        """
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
        Server(parts).decide({}, shaper.bidders)
        vars(shaper)["server"] = Server(parts, servers, replaces._server if replaces else None)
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
    ) -> Decision:
        """Choose whom to call in one live auction, within every bidder's quota.

        The holdout and the coins come from a keyed hash of the auction's id, so servers agree. Any
        thread may call this, and no request makes it raise: a value that is missing or malformed
        is taken as missing, an unknown bidder is called, and `counts` records both.

        Args:
            request: `auction_id`, `timestamp`, `floor` and the request's features. The time is Unix
                time in any unit, ISO 8601 or a `datetime`.
            bidders: The features of each bidder that may be called, by name, or only their names.

        Returns:
            The decision, with `called`, `probabilities`, `holdout`, and `rows()` for the log.
        """
        return self._server.decide(request, bidders)

    def call_probabilities(self, rows: "pd.DataFrame") -> Floats:
        """Give the chance of each call outside the holdout, before any pacing.

        Args:
            rows: A row for each auction and candidate bidder, in any order, with the log's own
                column names: the auction's id, the bidder, the floor and the features.

        Returns:
            [rows], in their order.
        """
        from callout_agents.policies.shaper.frames import encode_frame  # it loads pandas

        candidates, places = encode_frame(rows, self._parts)
        return self._parts.probabilities(candidates)[places]

    @property
    def _server(self) -> Server:
        if "server" not in vars(self):
            with _STARTING:
                vars(self).setdefault("server", Server(self._parts))
        server: Server = vars(self)["server"]
        return server

    def _files(self) -> dict[str, str]:
        return {VECTORS: vectors_text(self._parts)} | shaper_files(self._parts)

    def __getstate__(self) -> dict[str, object]:
        """A copy starts with no calls made."""
        return {name: value for name, value in vars(self).items() if name != "server"}

    def __repr__(self) -> str:
        features = ", ".join(self.features) or "no features"
        return f"<Shaper of {len(self.bidders)} bidders, {self.auction}: {features}>"


def parts_of(shaper: Shaper) -> ShaperParts:
    """What a shaper is made of, for the code that scores, exports and serves it."""
    return shaper._parts
