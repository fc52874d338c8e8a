"""A shaper in a simpler form that runs without it: a call table, or rules for Prebid."""
