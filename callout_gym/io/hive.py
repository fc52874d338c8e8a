"""Hive partitioning, in which a folder such as `country=DE/` gives a column to the files in it."""

import os
import re
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

FILE_NAME = "filename"  # a column that a file gives to its rows, if it is asked for
PARTITION = re.compile(r"([^\W\d][\w. -]*)=(.*)", re.S)

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_of(file: PurePath) -> dict[str, str]:
    """The value of each column that the folders above `file` give."""
    folders = filter(None, map(PARTITION.fullmatch, file.parent.parts))
    return {
        found[1]: "" if found[2] == _NULL else unquote(os.fsencode(found[2])) for found in folders
    }


def constant(text: str, n_rows: int) -> pa.Array:
    """A dictionary-encoded column that has `text` on every row."""
    return pa.DictionaryArray.from_arrays(np.zeros(n_rows, np.int32), pa.array([text]))
