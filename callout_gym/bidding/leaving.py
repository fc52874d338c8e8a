"""Bidders who take part less when the exchange gives them less than they could get elsewhere."""

import math

from callout_gym.core.arrays import Floats, Records
from callout_gym.core.compiling import inlined
from callout_gym.core.draws import bits, uniform


@inlined
def take_part(lane: Records, presence: Records, bids: Floats) -> None:
    """Draw who takes part in this slot, called or not, and erase the bids of the others."""
    stream = bits(lane.presence_key, lane.slot)
    for bidder in range(len(presence)):
        if uniform(stream, bidder) < presence[bidder].chance:
            presence[bidder].slots += 1
        else:
            bids[bidder] = 0.0


@inlined
def reconsider(rules: Records, presence: Records, accounts: Records) -> None:
    """At the end of a window, move each bidder's chance of taking part."""
    for index in range(len(presence)):
        bidder = presence[index]
        shortfall = rules.tolerance * bidder.outside_option * bidder.slots - accounts[index].utility
        squeezed = shortfall > rules.noise * math.sqrt(bidder.slots * bidder.mean_square)
        chance = bidder.chance + (-rules.fall if squeezed else rules.rise)
        bidder.chance = min(1.0, max(rules.floor, chance))
