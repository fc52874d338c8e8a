"""The practical answer: how many calls can go while the revenue stays."""

from callout_agents.schemas import Row

TARGETS = (0.95, 0.99)
_KEPT = ("revenue_kept", "revenue_kept_low", "revenue_kept_high")
MIN_SAVING = 0.005  # less is rounding, not a saving


def savings_rows(verdicts: list[Row]) -> list[Row]:
    """For each policy and target, the run with the fewest calls whose lower bound keeps it.

    `share` is None where no run that saves calls shows as much.
    """
    by_policy: dict[str, list[Row]] = {}
    for row in verdicts:
        if row["limit_spent"] is not None:
            by_policy.setdefault(row["policy"], []).append(row)
    rows: list[Row] = []
    for policy, runs in by_policy.items():
        for target in TARGETS:
            enough = [
                run
                for run in runs
                if (run["revenue_kept_low"] or 0) >= target
                and (run["calls_saved"] or 0) >= MIN_SAVING
            ]
            best = min(enough, key=lambda run: run["calls"], default={})
            found = {key: best.get(key) for key in ("share", "calls", "calls_saved", *_KEPT)}
            rows.append({"policy": policy, "target": target, **found})
    return rows
