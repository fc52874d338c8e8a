"""The three bidding rules again, slowly and plainly. It shares no code with the engine."""

import math
from dataclasses import dataclass, field


class Truthful:
    multiplier = 1.0

    def bid(self, value, reserve, slot):
        return value

    def learn(self, slot, value, reserve, rivals, price):
        """`value` is 0 unless it was called, and `price` is None unless it won."""


@dataclass
class Shader:
    multiplier: float = 0.7
    step: float = 0.3
    memory: float = 0.8
    epoch: int = 100
    credits: dict = field(default_factory=lambda: {k / 20: 0.0 for k in range(1, 18)})

    def bid(self, value, reserve, slot):
        return reserve + self.multiplier * (value - reserve) if value >= reserve else 0.0

    def learn(self, slot, value, reserve, rivals, price):
        for alpha in self.credits:
            bid = reserve + alpha * (value - reserve)
            if value >= reserve and all(bid > rival for rival in rivals):
                self.credits[alpha] += value - bid
        if (slot + 1) % self.epoch == 0 and any(self.credits.values()):
            self.multiplier += self.step * (
                max(self.credits, key=self.credits.get) - self.multiplier
            )
            self.credits = {alpha: self.memory * credit for alpha, credit in self.credits.items()}


@dataclass
class Pacer:
    left: float
    horizon: int
    multiplier: float = 1.0
    step: float = 0.2
    lowest: float = 0.05
    epoch: int = 100
    spend: float = 0.0

    def bid(self, value, reserve, slot):
        return min(self.multiplier * value, self.left)

    def learn(self, slot, value, reserve, rivals, price):
        self.left -= price or 0
        self.spend += price or 0
        if (slot + 1) % self.epoch == 0:
            epochs_left = (self.horizon - slot - 1) / self.epoch + 1
            even = (self.left + self.spend) / epochs_left
            excess = min(1, self.spend / even - 1) if even > 0 else 1
            self.multiplier = min(
                max(self.multiplier * math.exp(-self.step * excess), self.lowest), 1
            )
            self.spend = 0.0


@dataclass
class Chaser:
    goal: float  # wins an epoch
    multiplier: float = 1.0
    step: float = 0.2
    highest: float = 2.0
    epoch: int = 100
    total: int = 0
    wins: int = 0
    paused: int = 0

    def pauses(self, slot):
        return self.total >= self.goal * (slot / self.epoch + 1)

    def bid(self, value, reserve, slot):
        return 0.0 if self.pauses(slot) else self.multiplier * value

    def learn(self, slot, value, reserve, rivals, price):
        self.paused += self.pauses(slot)
        self.total += price is not None
        self.wins += price is not None
        if (slot + 1) % self.epoch == 0:
            excess = min(1, self.wins / self.goal + self.paused / self.epoch - 1)
            moved = self.multiplier * math.exp(-self.step * excess)
            self.multiplier = min(max(moved, 1 / self.highest), self.highest)
            self.wins = self.paused = 0
