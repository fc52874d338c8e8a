from .archives import Content, refuse_lakehouse
from .arrow_streams import ArrowStream, SavedStream
from .cells import (
    Cells,
    Codes,
    Labels,
    as_text,
    bytes_of,
    folded,
    matches,
    merge_spellings,
    natural_order,
    to_numpy,
)
from .columnar import to_arrow
from .hive import FILE_NAME, PARTITION, constant, partition_of
from .json_rows import RowCollector, Unpacker
from .nested_tables import parquet_holds_records
from .nesting import Nesting
from .numbers import (
    NOTHING,
    currencies_in,
    currency_code,
    decimal_mark,
    read_fractions,
    read_numbers,
)
from .opening import holds_json, read_table
from .records import Record, at_path, child, children, code, decoded, has_nested, number, texts
from .small import (
    find_names,
    fractions_in,
    numbers_in,
    positions_in,
    read_small_table,
    refuse_repeats,
)
from .table import EMPTY_ROWS, TRIAL, BadRows, Table, TablePart, name_place
from .times import read_times
from .written_times import NO_TIME, find_date_order

__all__ = [
    "EMPTY_ROWS",
    "FILE_NAME",
    "NOTHING",
    "NO_TIME",
    "PARTITION",
    "TRIAL",
    "ArrowStream",
    "BadRows",
    "Cells",
    "Codes",
    "Content",
    "Labels",
    "Nesting",
    "Record",
    "RowCollector",
    "SavedStream",
    "Table",
    "TablePart",
    "Unpacker",
    "as_text",
    "at_path",
    "bytes_of",
    "child",
    "children",
    "code",
    "constant",
    "currencies_in",
    "currency_code",
    "decimal_mark",
    "decoded",
    "find_date_order",
    "find_names",
    "folded",
    "fractions_in",
    "has_nested",
    "holds_json",
    "matches",
    "merge_spellings",
    "name_place",
    "natural_order",
    "number",
    "numbers_in",
    "parquet_holds_records",
    "partition_of",
    "positions_in",
    "read_fractions",
    "read_numbers",
    "read_small_table",
    "read_table",
    "read_times",
    "refuse_lakehouse",
    "refuse_repeats",
    "texts",
    "to_arrow",
    "to_numpy",
]
