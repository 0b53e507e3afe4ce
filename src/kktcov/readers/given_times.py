"""A study with given times in place of its data."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kktcov.errors import InputError
from kktcov.readers.listing import EXPERIMENT_COLUMN, list_experiments
from kktcov.readers.load import load_study, open_study
from kktcov.readers.petab.listing import is_petab
from kktcov.readers.tables.times import read_time_options
from kktcov.study import Study


def study_at_times(source: str | os.PathLike[str] | Mapping[str, Any], times: ArrayLike) -> Study:
    """Each experiment of a list gets them all. A study with a `group` gets one group."""
    from pandas import DataFrame

    try:
        times = np.array(times, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("times must be a list of finite numbers")
    document = open_study(source)
    if is_petab(document):
        raise InputError("a PEtab problem takes its times from its measurement table")
    sections = document.mapping()
    for key in ("inputs", "doses"):
        if key in sections and not sections[key].is_empty:
            raise sections[key].error(
                f"times alone cannot give the {key}: write them in a data file, which needs no "
                "measurements, and pass that with --data"
            )
    options = read_time_options(sections.get("time"))
    if options.period is not None:
        if not np.allclose(times, options.period * np.arange(len(times))):
            raise sections["time"].error(f"the rows are counted from 0, {options.period:g} apart")
        columns: dict[str, ArrayLike] = {"row": np.arange(len(times), dtype=float)}
    else:
        origin = options.origin.number() if options.origin else 0.0
        columns = {options.columns[0] if options.columns else "t": times + origin}
    table = DataFrame(columns)
    if "group" in sections:
        table[sections["group"].text("a column's name")] = 1
    if "data" in sections and sections["data"].is_list:
        names = [listing.name for listing in list_experiments(document, sections)]
        table = table.merge(DataFrame({EXPERIMENT_COLUMN: names}), how="cross")
    return load_study(source, table, require_measurements=False)
