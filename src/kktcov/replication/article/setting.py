"""Where a build's setting departs from the one that the article is about."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

# The checks allow for Monte Carlo error, so other seeds and solvers are the same setting.
_FREE = ("quick", "seed", "chain_seed", "solver")


class Departure(NamedTuple):
    key: str
    used: Any
    wanted: Any


def source_departures(
    settings: Mapping[str, Any], studies: Mapping[str, Any], published: Mapping[str, Any]
) -> list[Departure]:
    """The departures from the source paper's experiments, in the config or the study files."""
    return [
        *_differences(settings, published["setting"]),
        *_differences(studies, published["studies"]),
    ]


def departures(
    settings: Mapping[str, Any], defaults: Mapping[str, Any], source: list[Departure]
) -> list[Departure]:
    """The departures from the source paper, then from the defaults of all that we add to it."""
    own = {key: value for key, value in defaults.items() if key in settings and key not in _FREE}
    listed = {departure.key for departure in source}
    return source + [other for other in _differences(settings, own) if other.key not in listed]


def _differences(used: Any, wanted: Any, *place: str) -> Iterator[Departure]:
    """In the upper two levels, a key that `wanted` lacks is none of its business."""
    if isinstance(wanted, Mapping) and isinstance(used, Mapping):
        for key in wanted if len(place) < 2 else {**wanted, **used}:
            yield from _differences(used.get(key), wanted.get(key), *place, key)
    elif used != wanted:
        yield Departure(".".join(place), used, wanted)
