"""`Shaper`: the chance of calling each bidder, given a request's features."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.server import Decision, Server
from callout_agents.serving.storage import SIGNATURES, VECTORS, read_model, shaper_files
from callout_agents.serving.vectors import vectors_text
from callout_gym import CalloutError
from callout_gym.core import Floats, PathLike, real_number, shown, whole_number, write_files

if TYPE_CHECKING:
    import pandas as pd


class Shaper:
    """Chooses whom to call from the features of a request and of its bidders.

    It forecasts each bidder's bid, and calls the set whose expected marginal revenues exceed a
    price per call. Get one from `fit` or `Shaper.load`.
    """

    def __init__(
        self,
        model: ShaperModel,
        *,
        servers: int = 1,
        traffic: float = 1.0,
        replaces: "Shaper | None" = None,
    ) -> None:
        self._model = model
        self._servers = servers
        self._traffic = traffic
        self._server: Server = self._new_server(replaces._server.pacer if replaces else None)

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
        model = read_model(folder)
        if model.quotas and isinstance(model.quotas.window, str):
            for name, maximum in model.quotas.calls.items():
                if 0 < maximum < servers:
                    raise CalloutError(
                        f"{name!r} may get {maximum} calls in {model.quotas.window}, which leaves "
                        f"none for each of {servers} servers. Fit again with a longer window."
                    )
        # Kernels load on their first call, which must not be a live auction's.
        Shaper(model).decide({}, model.bid_model.encoding.bidder_names)
        return Shaper(model, servers=servers, traffic=traffic, replaces=replaces)

    def save(self, folder: PathLike) -> None:
        """Write the shaper, whole or not at all.

        Args:
            folder: Where to put its files. An earlier shaper there is replaced.
        """
        write_files(folder, self._files(), SIGNATURES)

    @property
    def features(self) -> list[str]:
        """The columns that it reads, as `read_log` takes them."""
        return list(self._model.columns.features)

    @property
    def bidders(self) -> list[str]:
        """The bidders that it knows. Any other is always called."""
        return list(self._model.bid_model.encoding.bidder_names)

    @property
    def auction(self) -> str:
        """The auction that it was fitted for: "first_price" or "second_price"."""
        return self._model.auction

    @property
    def is_filter(self) -> bool:
        """Whether it only drops calls that today's throttle makes, and so must run behind it."""
        return self._model.is_filter

    @property
    def holdout(self) -> float:
        """The part of the auctions on which it calls everyone."""
        return self._model.holdout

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
        must_call: Iterable[str] | None = None,
    ) -> Decision:
        """Choose whom to call on one live request, within every bidder's quota.

        The holdout and the coins come from a keyed hash of the auction's id, so servers agree. Any
        thread may call this, and no request makes it raise: a value that is missing or malformed
        is taken as missing, an unknown bidder is called, and `counts` records both.

        Args:
            request: `auction_id`, `timestamp`, `floor` and the request's features. The time is Unix
                time in any unit, ISO 8601 or a `datetime`. With several impressions, `ad_units`
                lists a mapping for each, with its `ad_unit`, `floor` and features.
            bidders: The features of each bidder that may be called, by name, or only their names.
            today: Those whom today's throttle would call. The default is all of `bidders`. A filter
                calls the others only to explore.
            must_call: Those who have to be called, such as a deal's buyers, even past a quota.

        Returns:
            The decision, with `called`, `probabilities`, `holdout`, and `rows()` for the log.
        """
        return self._server.decide(request, bidders, today, must_call)

    def call_probabilities(self, rows: "pd.DataFrame") -> Floats:
        """Give the chance of each call outside the holdout, before any pacing.

        Args:
            rows: A row for each auction and candidate bidder, in any order, with the log's own
                column names: the auction's id, the bidder, the floor and the features. A column
                `called_today` stands for `today` in `decide`, and `must_call` for that keyword.
                The `ad_unit`s of one id are one request, and share each bidder's call.

        Returns:
            [rows], in their order.
        """
        from callout_agents.serving.frames import encode_frame  # it loads pandas

        candidates, today, places = encode_frame(rows, self._model)
        return self._model.probabilities(candidates, today)[places]

    def _new_server(self, earlier: Pacer | None = None) -> Server:
        quotas = self._model.quotas
        is_old = self._model.format_version == 1
        pacer = Pacer(quotas, self._servers, earlier, lowers_holdout=is_old) if quotas else None
        return Server(self._model, pacer, self._traffic)

    def _files(self) -> dict[str, str]:
        return {VECTORS: vectors_text(self._model)} | shaper_files(self._model)

    def __getstate__(self) -> dict[str, object]:
        """A copy has a pacer of its own."""
        return self.__dict__ | {"_server": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._server = self._new_server()

    def __repr__(self) -> str:
        features = ", ".join(self.features) or "no features"
        return f"<Shaper of {len(self.bidders)} bidders, {self.auction}: {features}>"


def model_of(shaper: Shaper) -> ShaperModel:
    """What a shaper is made of, for the code that scores, exports and serves it."""
    return shaper._model
