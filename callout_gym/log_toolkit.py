"""The part of `toolkit` that reads tables, and so loads pandas and Arrow. It is not public."""

from callout_gym.io.cells import Labels
from callout_gym.io.columns import plain
from callout_gym.io.small import (
    find_names,
    fractions_in,
    numbers_in,
    positions_in,
    read_small_table,
    refuse_repeats,
)
from callout_gym.io.table import Table
from callout_gym.io.times import NO_TIME, read_times
from callout_gym.logs.features import feature_column
from callout_gym.logs.formats.features import GROUP_KEY, HOLDOUT_GROUP, SHAPED_GROUP, STAND_INS
from callout_gym.logs.inspecting import Inspection, inspect_log
from callout_gym.logs.quotas import read_quotas
from callout_gym.logs.reading import ReadingKeywords
from callout_gym.logs.schema import COLUMNS, SEGMENT_BY
from callout_gym.logs.stream import LogStream
from callout_gym.logs.summary import FeatureSummary, FileSummary, Summary
