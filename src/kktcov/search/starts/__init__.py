"""The table of start generators. A new one is a file here and a row below."""

from kktcov.problem import Collocated
from kktcov.problem.condensed import Condensed
from kktcov.search.starts import (
    corners,
    guesses,
    horizons,
    last_resort,
    relaxed,
    scattered,
    slopes,
)
from kktcov.search.starts.base import Generator

_GUESSES = Generator("your guesses", guesses.along_paths, Collocated)
_SHOT = Generator("your guesses by shooting", guesses.shot, Condensed)
_LAST_RESORT = Generator("slower solvers", last_resort.make, Collocated, rescue=True)

# The likeliest and cheapest come first. Those that repeat take turns once the others have had one.
# Where the study is collocated, the condensed ones wait until that is in trouble.
GENERATORS = (
    Generator("the smoothed data's slopes", slopes.make, Collocated),
    _GUESSES,
    Generator("the dynamics relaxed", relaxed.make, Collocated, rescue=True),
    _SHOT,
    Generator("across corners", corners.make, Condensed, polishes=True),
    _LAST_RESORT,
    Generator("scattered guesses", scattered.around_guesses, Collocated, repeats=True),
    Generator(
        "scattered guesses fitted to slopes",
        slopes.scattered,
        Collocated,
        repeats=True,
        rescue=True,
    ),
    Generator("around the best optimum", scattered.around_best, Collocated, repeats=True),
    Generator("scattered guesses by shooting", scattered.around_guesses, Condensed, repeats=True),
    Generator("growing horizons", horizons.make, Condensed, repeats=True, rescue=True),
    Generator(
        "around the best optimum by shooting", scattered.around_best, Condensed, repeats=True
    ),
)

# A single start is a local fit from the guesses, by the first of these that converges.
LOCAL = (
    _GUESSES,
    _SHOT,
    _LAST_RESORT,
    Generator("beside your guesses", scattered.beside_guesses, Condensed),
)
