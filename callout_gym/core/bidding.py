"""What `Settings` knows of the `bidding` keyword, and what it adds to the observation."""

from typing import Any, Self

# The observation has each of these twice, as a block of one value for each bidder.
ACTIVITY = ("calls", "bid_rate", "bid_size", "wins", "spend")
ACTIVITY_FEATURES = tuple(f"{name}_{span}" for span in ("recent", "overall") for name in ACTIVITY)


class Bidding:
    """How bidders turn their values into bids. It never changes: an episode holds the state."""

    def to_json(self) -> dict[str, Any]:
        """Describe the rule in a form that JSON can hold.

        Returns:
            A dict that the `bidding` keyword takes. A user's rule gives only its class's name.
        """
        return {"kind": "custom", "class": type(self).__qualname__}

    def _public(self) -> Self:
        """The rule without the sizes, budgets, goals and multipliers that it was given."""
        return self
