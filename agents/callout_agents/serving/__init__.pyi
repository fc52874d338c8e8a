from .calls import Calls
from .model import ShaperModel, key_of
from .prebid.rules import Rules
from .prebid.targets import FORMATS, GO, JAVA, JS, SYNCED, TABLE, Key, choose_keys, why_untestable
from .prebid.writing import rules_text
from .pricing import RAMP, Pricing
from .shaper import Shaper, model_of
from .storage import read_model
from .tables.call_table import DEFAULT, read_call_table
from .tables.keyed_table import KeyedTable, key_names, keyed_rows, read_keyed_table
from .traffic import Traffic, thinned
from .valuation import Valuation, overlaps_of

__all__ = [
    "DEFAULT",
    "FORMATS",
    "GO",
    "JAVA",
    "JS",
    "RAMP",
    "SYNCED",
    "TABLE",
    "Calls",
    "Key",
    "KeyedTable",
    "Pricing",
    "Rules",
    "Shaper",
    "ShaperModel",
    "Traffic",
    "Valuation",
    "choose_keys",
    "key_names",
    "key_of",
    "keyed_rows",
    "model_of",
    "overlaps_of",
    "read_call_table",
    "read_keyed_table",
    "read_model",
    "rules_text",
    "thinned",
    "why_untestable",
]
