"""A log as plain Python values, so that two can be compared and a failure can be read."""

from callout_gym.logs.schema import Status


def answers(log):
    """For each slot, a dict from bidder to its status and bid."""
    return [
        {
            log.bidder_names[log.bidders[row]]: (
                Status(log.statuses[row]).name.lower(),
                float(log.bids[row]),
            )
            for row in range(log.offsets[slot], log.offsets[slot + 1])
        }
        for slot in range(log.n_slots)
    ]


def warned(log, words):
    return any(words in warning for warning in log.warnings)


def facts(log):
    return {
        "answers": answers(log),
        "bidders": log.bidder_names,
        "reserves": log.reserves.tolist(),
        "segments": [log.segment_names[code] for code in log.segments],
        "segment_names": log.segment_names,
        "timestamps": None if log.timestamps is None else log.timestamps.tolist(),
        "says_who_was_called": log.says_who_was_called,
    } | {name: value for name, value in _optional_facts(log).items() if value}


def _optional_facts(log):
    return {
        "features": {name: _values(log, v, name) for name, v in log.features.items()},
        "bidder_features": {name: _values(log, v, name) for name, v in log.bidder_features.items()},
        "call_probabilities": _values(log, log.call_probabilities),
        "holdout": _values(log, log.holdout),
        "holdout_probabilities": _values(log, log.holdout_probabilities),
        "auction": log.auction,
    }


def _values(log, values, feature=None):
    """A column with None for NaN, and a category's levels in place of their indices."""
    if values is None:
        return None
    levels = log.feature_levels.get(feature)
    return [None if v != v else levels[int(v)] if levels else v for v in values.tolist()]


def revenues(log):
    """Of calling everyone, in first and in second price."""
    first = second = 0
    for reserve, slot in zip(log.reserves, answers(log), strict=True):
        bids = sorted(price for _, price in slot.values() if price > 0 and price >= reserve)
        if bids:
            first, second = first + bids[-1], second + [reserve, *bids][-2]
    return first, second
