"""Bidders who take part less when the exchange gives them less than they could get elsewhere."""

import math

from callout_gym.core import Floats, Records, bits, inlined, uniform


@inlined
def draw_participants(lane: Records, participation: Records, bids: Floats) -> None:
    """Draw who takes part in this slot, called or not, and erase the bids of the others."""
    stream = bits(lane.participation_key, lane.slot)
    for bidder in range(len(participation)):
        if uniform(stream, bidder) < participation[bidder].chance:
            participation[bidder].slots += 1
        else:
            bids[bidder] = 0.0


@inlined
def update_participation(rules: Records, participation: Records, totals: Records) -> None:
    """At the end of a window, move each bidder's chance of taking part, by `Retention`'s rule."""
    for index in range(len(participation)):
        bidder = participation[index]
        # Bidders with goals may pay above their values, and then settle for a larger loss.
        part = rules.tolerance if bidder.outside_option >= 0 else 2 - rules.tolerance
        shortfall = part * bidder.outside_option * bidder.slots - totals[index].utility
        squeezed = shortfall > rules.noise * math.sqrt(bidder.slots * bidder.mean_square)
        chance = bidder.chance + (-rules.fall if squeezed else rules.rise)
        bidder.chance = min(1.0, max(rules.min_participation, chance))
