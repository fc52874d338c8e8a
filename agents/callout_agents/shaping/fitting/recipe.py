"""The settings of a fit, checked, with those of an earlier fit for any that are not given."""

from collections.abc import Mapping, Sequence

import msgspec
import pandas as pd

from callout_agents.schemas import Recipe
from callout_agents.shaping.fitting.objectives import Objective
from callout_agents.shaping.limits import bidder_named
from callout_agents.shaping.terms import read_terms, stored_terms
from callout_gym import CalloutError
from callout_gym.core import PathLike, keyword, one_of, real_number


def checked_recipe(
    aims: Mapping[str, float | None],
    *,
    objective: str | None,
    terms: PathLike | pd.DataFrame | None,
    holdout: float | None,
    floor: float | None,
    max_rise: float | None,
    always_call: Sequence[str] | str | None,
    min_share: Mapping[str, float] | None,
    earlier: Recipe | None,
    names: Sequence[str],
    warnings: list[str],
) -> Recipe:
    """Check `fit`'s keywords against the log's bidders, `names`."""
    given: dict[str, object] = {}
    if earlier and all(aim is None for aim in aims.values()):
        aims = {name: earlier.aim.get(name) for name in aims}  # type: ignore[call-overload]
    given["aim"] = dict([Objective.from_arguments(**aims)])
    if objective is not None:
        given["objective"] = one_of("objective", objective, ("gross", "net"))
    if terms is not None:
        given["terms"] = read_terms(terms, names)
    elif earlier:
        given["terms"] = stored_terms(earlier.terms, names, warnings)
    for name, value in {"holdout": holdout, "floor": floor}.items():
        if value is not None:
            given[name] = real_number(name, value, 0, 1)
    if max_rise is not None:
        given["max_rise"] = real_number("max_rise", max_rise)
    if always_call:
        several = [always_call] if isinstance(always_call, str) else always_call
        given["always_call"] = tuple(dict.fromkeys(bidder_named(name, names) for name in several))
    if min_share:
        if not isinstance(min_share, Mapping):
            example = keyword("min_share", {names[0]: 0.2})
            raise CalloutError(f"Give a share for each bidder, as in {example}.")
        given["min_share"] = {
            bidder_named(name, names): real_number(f"The min_share of {name}", share, 0, 1)
            for name, share in min_share.items()
        }
    recipe = msgspec.structs.replace(earlier or Recipe({}), **given)
    if recipe.objective == "net" and recipe.terms is None:
        raise CalloutError(
            f"Net revenue needs the exchange's terms. Give {keyword('terms', 'terms.csv')}, with "
            "each bidder's take_rate, its cost_per_million calls, or both."
        )
    return recipe
