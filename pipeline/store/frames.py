"""The declared schema of a frame that one step hands to another."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl
from polars._typing import PolarsDataType

from pipeline.core.errors import InternalCheckError


@dataclass(frozen=True)
class FrameSchema:
    """A frame's name in the work folder, and its columns. It is checked whenever the frame is written.

    A type without parameters, such as `pl.Struct`, stands for any of its kind.
    """

    name: str
    columns: Mapping[str, PolarsDataType]
    optional: Mapping[str, PolarsDataType] = field(default_factory=dict)
    """Columns that only some studies have. A key is a regular expression, such as `factor_[0-9]+`."""

    def numbered(self, *labels: object) -> "FrameSchema":
        """The same, for one of several frames."""
        return replace(self, name="_".join(map(str, (self.name, *labels))))

    def check(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame, if it has the declared columns with their types, and no others."""
        schema = frame.schema
        faults = [f"{name} is missing" for name in self.columns if name not in schema]
        for name, found in schema.items():
            if name in self.columns:
                declared = [self.columns[name]]
            else:
                declared = [kind for pattern, kind in self.optional.items() if re.fullmatch(pattern, name, re.DOTALL)]
            if not any(found == kind for kind in declared):
                faults.append(f"{name} is {found}, not {declared[0]}" if declared else f"{name} is not declared")
        if faults:
            raise InternalCheckError(f"The frame {self.name} does not match its schema: {'; '.join(faults)}.")
        return frame
