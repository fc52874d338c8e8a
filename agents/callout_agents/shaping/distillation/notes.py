"""What must hold on the target for an export's score to come true."""

import re
from collections.abc import Iterator

from callout_agents.models import MUST_CALL
from callout_agents.serving import GO, JAVA, JS, TABLE, Key, ShaperModel
from callout_agents.serving.prebid import targets
from callout_agents.shaping.distillation.distilling import Draft
from callout_gym.core import listed, plain, shown


def target_warnings(model: ShaperModel, target: str, draft: Draft) -> Iterator[str]:
    """The gravest first."""
    if model.quotas:
        yield (
            f"This file cannot enforce the quotas of {listed(model.quotas.calls, 3)}, since it "
            "counts no calls. It leaves room for 99% of the windows in traffic like the log's. "
            "Where a quota is a promise, put a rate limiter after it, or serve the shaper itself."
        )
    if any(feature.name == MUST_CALL for feature in model.bid_model.encoding.features):
        yield "This file knows nothing of must_call. Make those calls whatever it says."
    if abs(draft.share - draft.shaper_share) > 0.05 * draft.shaper_share and not model.quotas:
        yield (
            f"It makes {draft.share:.1%} of all calls where the shaper makes "
            f"{draft.shaper_share:.1%}. Its cells are too coarse to come nearer within its limits."
        )
    for name in model.columns.features if target != TABLE else ():
        if plain(name) in model.columns.stand_ins:
            yield f"The rules do not test {shown(name)}: {targets.why_untestable(name)}."
    for key in draft.keys:
        yield from _about_a_key(model, target, key)
    if target != TABLE and abs(draft.holdout - model.holdout) > 0.002:
        yield (
            f"The holdout is {draft.holdout:.0%}, not the shaper's {model.holdout:.1%}. Rules need "
            "one to be measured, and their weights are whole percents."
        )
    if target == GO:
        yield (
            "Prebid Server Go does not record which group an auction drew. So its logs cannot "
            "measure these rules, or tell the next fit which calls were random."
        )


def _about_a_key(model: ShaperModel, target: str, key: Key) -> Iterator[str]:
    name = shown(key.name)
    function = key.function
    if function == targets.COUNTRY:
        if odd := [text for text in key.texts if not re.fullmatch("[A-Z]{3}", text)]:
            yield (
                f"Countries are written as the log has them, such as {shown(odd[0])}, and not in "
                "OpenRTB's three letters. Where device.geo.country is spelled otherwise, every "
                "request takes the default, and the score does not hold."
            )
    elif function == targets.DEVICE:
        levels = model.bid_model.encoding.features[key.place].texts
        pairs = zip(levels, key.spellings, strict=False)
        if words := [f"{text} is {number}" for text, number in pairs if number not in (text, None)]:
            yield f"{name} is tested as device.devicetype, where {listed(words, 8)}."
    elif function == targets.AD_UNIT and target == JAVA:
        yield f"{name} is tested as imp.ext.gpid, and as imp.tagid only where that is absent."
    elif function == targets.SYNCED:
        yield (
            f"{name} is tested as the bidder's id in the server's uids cookie. Apps have no such "
            "cookie, and eids do not count."
        )
    elif function == targets.EIDS:
        yield f"{name} is tested as whether the request has user.eids."
    if target == JS and function in (targets.COUNTRY, targets.DEVICE):
        field = "geo.country" if function == targets.COUNTRY else "devicetype"
        yield f"The page must set ortb2.device.{field}, since Prebid.js does not find it out."
