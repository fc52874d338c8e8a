"""`Shaper`: the chance of calling each bidder, given a request's features."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from callout_agents.models.encoding import Candidates
from callout_agents.policies.shaper.storage import SIGNATURES, ShaperParts, read_parts, shaper_files
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import PathLike, write_files

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Shaper:
    """Chooses whom to call from the features of a request and of its bidders.

    It forecasts each bidder's bid, and calls the set whose expected marginal revenues exceed a
    price per call. Get one from `fit` or `Shaper.load`.
    """

    _parts: ShaperParts

    @staticmethod
    def load(folder: PathLike) -> "Shaper":
        """Open a shaper. Its files are JSON and LightGBM's text, so nothing in them is run.

        Args:
            folder: What `save` or `callout fit` wrote.

        Returns:
            The shaper. A damaged folder raises `CalloutError`, which names the file and the cause.
        """
        return Shaper(read_parts(folder))

    def save(self, folder: PathLike) -> None:
        """Write the shaper, whole or not at all.

        Args:
            folder: Where to put its files. An earlier shaper there is replaced.
        """
        write_files(folder, shaper_files(self._parts), SIGNATURES)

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
        return probabilities(self._parts, candidates)[places]

    def __repr__(self) -> str:
        features = ", ".join(self.features) or "no features"
        return f"<Shaper of {len(self.bidders)} bidders, {self.auction}: {features}>"


def parts_of(shaper: Shaper) -> ShaperParts:
    """What a shaper is made of, for the code that scores, exports and serves it."""
    return shaper._parts


def log_values(parts: ShaperParts, rows: Candidates) -> Floats:
    """The logarithm of each call's value."""
    return parts.pricing.log_values(
        rows, parts.model.forecast(rows), parts.auction == "first_price"
    )


def probabilities(parts: ShaperParts, rows: Candidates) -> Floats:
    """Each row's chance of a call, outside the holdout and before pacing."""
    return parts.pricing.probabilities(log_values(parts, rows), rows.bidders)
