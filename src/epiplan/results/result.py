"""The answer of every command, as Python sees it and as JSON holds it."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

FORMAT = 1


class Result(Mapping[str, Any]):
    """A verified run. Its keys are those of the JSON result, and can be read as attributes: `result.objective`."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self._content = dict(content)

    def __getitem__(self, key: str) -> Any:
        return self._content[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._content:
            raise AttributeError(f"this result has no '{key}'")
        return self._content[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._content]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        if "runs" in self:
            return f"<Result of {len(self['runs'])} runs>"
        return f"<Result {self.get('status')}, objective {self.get('objective')}>"

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, numbers and text; a number that is not finite is None."""
        return plain(self._content)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_frame(self) -> Any:
        """The series as a pandas data frame, one row a moment; of a sweep or comparison, one row a run."""
        import pandas as pd

        if "runs" in self:
            from epiplan.report.tables import runs_table

            return pd.DataFrame(runs_table(self))
        frame = pd.DataFrame(self["series"])
        return frame.assign(date=pd.to_datetime(frame["date"])) if "date" in frame else frame

    def plot(self) -> Any:
        """The chart, as an Altair object."""
        from epiplan.report.charts import chart

        return chart(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes what the extension says, whole or not at all."""
        from epiplan.report.saving import save

        save(self, path)

    def summary(self) -> str:
        """The short briefing that the command line prints."""
        from epiplan.report.summary import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from epiplan.report.briefing import notebook_html

        return notebook_html(self)


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.isoformat() if hasattr(value, "isoformat") else value
