"""The welfare that bidders could get elsewhere, which the benchmark and training hold them to."""

RIVAL = "sha"  # stands for a rival exchange that already shapes
_TOLERANCE = 0.1  # as in `Retention`


def outside_option_of(rivals_welfare: float) -> float:
    """90% of it. Bidders with goals may pay above their values, and then settle for more loss."""
    return rivals_welfare - _TOLERANCE * abs(rivals_welfare)
