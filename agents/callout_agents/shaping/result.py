"""What the results of `fit`, `estimate` and `export` have in common."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


class ShapingResult:
    """A result whose `summary` lists estimates and warnings."""

    summary: Mapping[str, Any]

    @property
    def estimates(self) -> pd.DataFrame:
        """Calls saved and revenue kept, against `logged` and `all`, with the method of each."""
        return pd.DataFrame(self.summary["estimates"])

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the estimates, or deploying the result."""
        return list(self.summary["warnings"])
