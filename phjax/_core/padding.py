"""The one rule for padding. JAX compiles a program for each shape, so few shapes should occur."""

from collections.abc import Iterable
from itertools import chain

# Each is at most a third above the one before, and round numbers of points need no padding.
_ROUND_NUMBERS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


def padded_length(count: int, shared_lengths: Iterable[int] = ()) -> int:
    """The length to which `count` entries are padded.

    It is the first of the rising `shared_lengths` that has room. Those are for work so small that
    compiling costs more than any padding. Beyond them it is the next round number.
    """
    decade = 10 ** (len(str(count)) - 1)
    round_lengths = (int(number * decade) for number in _ROUND_NUMBERS)
    return next(length for length in chain(shared_lengths, round_lengths) if length >= count)
