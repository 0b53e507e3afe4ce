"""The workflow's result files, each written whole or not at all."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kktcov.pipeline import atomic
from kktcov.results.report import write_csv, write_json

if TYPE_CHECKING:
    import pandas as pd


def save_table(path: str, table: "pd.DataFrame | Mapping[str, Any]") -> None:
    """Columns by name, with every digit. A frame's index is not written."""
    with atomic(path) as partial:
        write_csv(partial, {name: table[name] for name in table})


def save_json(path: str, content: object) -> None:
    with atomic(path) as partial:
        write_json(partial, content)


def save_text(path: str, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def load_table(path: str, *index: str) -> "pd.DataFrame":
    import pandas as pd

    table = pd.read_csv(path, float_precision="round_trip")
    return table.set_index(list(index)) if index else table


def load_json(path: str | Path) -> Any:
    return json.loads(Path(path).read_bytes())
