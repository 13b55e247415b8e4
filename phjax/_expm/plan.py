"""The sizes and the methods with which the kernel goes through a piece of work.

All of this depends only on shapes and on the platform, so it is settled while tracing. The
thresholds are where one choice overtook the other in timings on a CPU. None changes a result beyond
rounding. `plain.py` explains the squaring, the table, a step of time, and a point's column.
"""

import math
from typing import NamedTuple, Self

from .._core.platform import on_cpu
from .formula import Chains, Formula, Method, Prepared
from .plain import RADIX
from .products import LONG_SUM

# How many numbers an array of a block may hold. On a CPU several should fit in a core's cache. An
# accelerator needs enough to keep busy, and waits for the host at every trip of a loop.
_CPU_BLOCK = 2**13
_ACCELERATOR_BLOCK = 2**21
# From so many points on, the loop over one chain's points is long enough by itself.
MANY_POINTS = 2048
# With fewer points, a CPU takes this many chains at once, so that its loops fill vector registers.
_VECTOR_CHAINS = 16
# Fewer chains than this go one by one, since their products are then library calls.
_FEWEST_SIDE_BY_SIDE = 4
# A loop over fewer points would spend its time on starting.
_FEWEST_POINTS_PER_BLOCK = 128

# Squaring serves up to so many points in all, and so many multiplications in one squaring of them.
# It also serves any number of chains with one point each.
_FEW_POINTS = 64
_LITTLE_WORK = 2**15
# A table needs at least so many points a chain, and so many numbers in the points' columns.
_TABLE_POINTS = 32
_TABLE_WORK = 2**12
# It then reaches about as many steps as there are points: up to RADIX^4 = 256, and four times as
# far where it is a stage of its own.
_TABLE_DIGITS = 4
# Its polynomial is a further stage to compile. That pays from `MANY_POINTS` on, or from so many
# numbers in one chain's columns.
_TABLE_STAGE_WORK = 8 * MANY_POINTS

# Reverse mode keeps a checkpoint for each binary digit of the number of steps, and runs again for
# more. These cover 2^16 steps. Work that is large enough for a table keeps half as many, which
# cover 2^8 times its length, or 2^8 steps for a formula that uses none.
_CHECKPOINTS = 16
_CHECKPOINTS_BEYOND_TABLE = 8
# The wide arithmetic has a digit for every bit of a time. It keeps up to 80, within 2^24 numbers.
_MOST_WIDE_CHECKPOINTS = 80
_WIDE_TAPE = 2**24


class Stage(NamedTuple):
    """A method, and how it is handed its points.

    Attributes:
        points: How many it takes at once.
        picks_points: Whether lost points are gathered from wherever they lie. That pays for a slow
            method, while a fast one takes a run of adjacent points.
        checkpoints: How many its loops keep for reverse mode.
    """

    method: Method
    points: int
    picks_points: bool
    checkpoints: int


class Plan(NamedTuple):
    """How the kernel goes through some chains and their points.

    Attributes:
        chains_per_block: How many chains lie side by side.
        few_points: Whether each point squares a matrix of its own. That costs more for each point,
            but less for each chain, and compiles sooner.
        table_digits: The table has RADIX to this power of steps. Zero is no table.
        stages: The methods in the order in which they are tried, the cheapest first.
    """

    chains_per_block: int
    few_points: bool
    table_digits: int
    stages: list[Stage]

    @classmethod
    def of(
        cls, formula: Formula, has_fallback: bool, shape: tuple[int, int, int], in_reverse: bool
    ) -> Self:
        """For work of the `shape` (chains, states of each, points of each)."""
        chains, states, points = shape
        numbers = _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
        side_by_side = _chains_per_block(numbers, chains, states, points)
        all_points = chains * points
        is_little = all_points <= _FEW_POINTS and all_points * states**3 <= _LITTLE_WORK
        few_points = points == 1 or is_little
        has_table = (
            not few_points and points >= _TABLE_POINTS and all_points * states >= _TABLE_WORK
        )
        repays_stage = points >= MANY_POINTS or points * states >= _TABLE_STAGE_WORK
        most_digits = _TABLE_DIGITS + repays_stage
        digits = min(round(math.log(points, RADIX)), most_digits) if has_table else 0

        stages = []
        block = max(numbers // (side_by_side * states), _FEWEST_POINTS_PER_BLOCK)
        if formula.table_method and has_table and repays_stage:
            # This method keeps one number for a point, not a column, and has no loop.
            longer_block = max(2 * numbers // side_by_side, block)
            stages.append(
                Stage(formula.table_method, longer_block, picks_points=False, checkpoints=1)
            )
        if in_reverse and has_table and side_by_side == 1 and not repays_stage:
            # The checkpoints share the cache. And a block squares as often as its farthest point
            # needs, which for sorted points is seldom in all blocks but the last.
            block = max(block // 2, _FEWEST_POINTS_PER_BLOCK)
        checkpoints = _CHECKPOINTS_BEYOND_TABLE if has_table else _CHECKPOINTS
        stages.append(Stage(formula.by_powers, block, picks_points=False, checkpoints=checkpoints))
        if has_fallback:
            stages.append(_wide_stage(formula, numbers, side_by_side, states))
        return cls(side_by_side, few_points, digits, stages)

    def prepare(self, formula: Formula, chains: Chains) -> Prepared:
        """What the points of these chains share, for the stages that there are."""
        prepared = formula.prepare(chains, self.few_points, self.table_digits)
        if self.stages[0].method != formula.table_method:
            return prepared
        assert prepared.table is not None
        return prepared._replace(table=prepared.table.with_coefficients(prepared.start_terms))


def _chains_per_block(numbers: int, chains: int, states: int, points: int) -> int:
    """As many chains as fit into a block of so many `numbers`, with their matrices and columns."""
    if on_cpu() and chains < _FEWEST_SIDE_BY_SIDE:
        return 1
    fitting = max(numbers // (states * (states + max(points, states))), 1)
    if on_cpu() and states <= LONG_SUM and points < MANY_POINTS:
        fitting = max(fitting, _VECTOR_CHAINS)
    return min(fitting, chains)


def _wide_stage(formula: Formula, numbers: int, chains: int, states: int) -> Stage:
    """The wide arithmetic holds a matrix of terms for each point, so its groups are small."""
    points = max(numbers // (chains * states**2), min(states, _VECTOR_CHAINS))
    affordable = _WIDE_TAPE // (chains * states * (states + points))
    checkpoints = min(max(affordable, _CHECKPOINTS), _MOST_WIDE_CHECKPOINTS)
    return Stage(formula.by_wide_arithmetic, points, picks_points=True, checkpoints=checkpoints)
