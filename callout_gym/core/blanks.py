"""What a cell that holds nothing looks like. This module loads neither pandas nor Arrow."""

# Trimmed from both ends of every cell.
PADDING = "\0\u200b\ufeff" + "".join(filter(str.isspace, map(chr, range(0x3001))))

# What databases, spreadsheets and pandas write for an empty cell, in any column.
NULL_MARKERS = frozenset(
    ("NULL", "null", "Null", "(null)", "(NULL)", "[NULL]", "\\N", "#N/A", "<NA>", "NaN", "nan")
)
# These mean nothing in a column of ids or numbers, but may be the name of a place or a level.
NULL_WORDS = frozenset(("None", "none", "N/A", "n/a", "NaT", "undefined", "-", "–", "—"))
