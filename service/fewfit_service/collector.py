"""Keeps Python's garbage collector out of the way while a process starts.

Imports make hundreds of thousands of objects and little garbage. Left alone, the collector walks
them again and again, and once more at exit, which is about a quarter of a short process's cost.
"""

import gc

_USUAL_THRESHOLDS = gc.get_threshold()
# New objects between two collections during a start. Python's own threshold is 2,000 or less.
_STARTING_THRESHOLD = 500_000


def relax() -> None:
    """Makes collections rare, until `freeze`. Call it before the heavy imports."""
    gc.set_threshold(_STARTING_THRESHOLD)


def freeze() -> None:
    """Hides every object made so far from the collector, which then runs as often as usual.

    No request waits while those objects are walked, and a forked child goes on sharing their pages.
    """
    gc.freeze()
    gc.set_threshold(*_USUAL_THRESHOLDS)
