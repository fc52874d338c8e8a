"""The words for "What if bidders react?", alike for an evaluation and for a fit."""

from collections.abc import Sequence

from callout_agents.report.wording import percent
from callout_agents.schemas import Row

NOTE = (
    "These are scenarios, not measurements: a log cannot show how bidders react, and the rules are "
    "not fitted to yours. With shading, bidders learn how far below their values to bid. With "
    "budgets, each paces today's spend. With goals, each chases today's wins. Each rule is set so "
    "that today's calls give back the log's own revenue."
)


def scenario_sentence(scenarios: Sequence[Row], policy: str) -> str:
    """Say what a policy would keep under each rule, or nothing if there is no scenario for it."""
    parts = [
        f"{percent(row['revenue_kept'])} with {row['bidding']}"
        for row in scenarios
        if row["policy"] == policy and row["revenue_kept"] is not None
    ]
    if not parts:
        return ""
    return f"If bidders react (scenarios, not measurements), it would keep {', '.join(parts)}."
