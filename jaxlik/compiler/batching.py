"""Runs a function written for one problem on a batch of them, a block of lanes at a time.

A function takes small arrays and, last, a `data` tree whose arrays have the units first. Only the
problems that are `wanted` enter a block, and the results of the others mean nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxlik.compiler import rewriting
from jaxlik.compiler.emission import add_up_at_once, add_up_in_a_loop
from jaxlik.compiler.exchange import AtOnce, ByLane
from jaxlik.compiler.fusing import PLAIN_OR_RANDOM, as_one_kernel, filled_by_one_kernel, is_plain
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.packing import Layout, Packed
from jaxlik.compiler.products import with_products_written_out
from jaxlik.compiler.rewriting import Mode
from jaxlik.compiler.unrolling import STRUCTURAL_ZEROS, CannotUnrollError

T = TypeVar("T")

# A lane takes at least this many problems in turn, so that the wait for the last ones is short
# beside the whole.
_PROBLEMS_A_LANE = 128

# A function that runs by `vmap` gets fewer lanes if one of its arrays is larger than this.
_NUMBERS_A_LANE = 2**15

# Plain `vmap` pays more for each turn of a loop than one routine does.
_BLOCKS_IN_A_MAP = 8


def choose(condition: ArrayLike, when_true: T, when_false: T) -> T:
    """`jnp.where` on every array of a tree."""
    return jax.tree.map(functools.partial(jnp.where, condition), when_true, when_false)


@custom_vmap
def in_any_lane(needed: Array) -> Array:
    """A condition for `lax.cond` that stays a branch under `vmap`: the whole block takes it."""
    return needed


@in_any_lane.def_vmap
def _any(_size: int, _batched: list[bool], needed: Array) -> tuple[Array, bool]:
    return jnp.any(needed), False


@functools.partial(jax.tree_util.register_dataclass, data_fields=["table", "count"], meta_fields=[])
@dataclass(frozen=True)
class UnitTable:
    """Every problem's data, as (problems, numbers in a unit, capacity), and the units in use.

    A `count` that is traced lets one compilation serve any number of units. Only a function that
    unrolls can do with one; any other raises `CannotUnrollError`.
    """

    table: Packed
    count: int | Array


class Iteration(NamedTuple, Generic[T]):
    """`result(state)`, once `step(state, given, data)` from `begin(given)` is not `running`."""

    begin: Callable[[Any], T]
    step: Callable[[T, Any, Any], T]
    running: Callable[[T], Any]
    result: Callable[[T], Any]

    def run(self, given: Any, data: Any) -> Any:
        """For one problem. As in a lane, the state keeps the types that it began with."""
        first = Packed.of(self.begin(given), 0)

        def step(state: Packed) -> Packed:
            following = self.step(state.unpack(), given, data)
            return Packed(first.layout.pack(following, 0), first.layout)

        last = lax.while_loop(lambda state: self.running(state.unpack()), step, first)
        return self.result(last.unpack())


@dataclass(frozen=True)
class Batch:
    """How a kind of device likes its work."""

    lanes: int  # problems that iterate side by side
    steps: int  # between two looks at which of them have finished
    block: int  # problems side by side in work of a fixed length
    loops_are_free: bool  # on an accelerator, each turn of a loop launches its kernels anew
    side_by_side: bool = True  # if not, one kernel takes the problems in turn, and compiles sooner

    def lanes_for(self, problems: int) -> int:
        widest = 0 if self.loops_are_free else problems // _PROBLEMS_A_LANE
        return min(problems, max(self.lanes, widest))

    def map(self, function: Callable[..., T], wanted: Array, shared: Any, *arguments: Any) -> T:
        """`function(shared, *arguments)` by `vmap`, but for blocks of which none is wanted."""
        size, each = len(wanted), jax.jit(jax.vmap(function, (None, *[0] * len(arguments))))

        def cut(first: Array | int) -> Any:
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, width), arguments)

        width = math.gcd(self.block, size)
        traced = jax.make_jaxpr(each)(shared, *cut(0))
        if not (is_routine := self.loops_are_free and is_plain(traced.jaxpr, PLAIN_OR_RANDOM)):
            width = math.gcd(_BLOCKS_IN_A_MAP * self.block, size)
        queue, length = _queue(wanted.reshape(-1, width).any(axis=1))

        def block(first: Array | int) -> T:
            if is_routine:
                return as_one_kernel(each, shared, *cut(first), plain=PLAIN_OR_RANDOM)
            return each(shared, *cut(first))

        def fill(turn: Array, results: T) -> T:
            first = queue[turn] * width
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, results, block(first))

        shapes = jax.eval_shape(each, shared, *cut(0))
        empty = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[1:]), each.dtype), shapes)
        return lax.fori_loop(0, length, fill, empty)

    def apply(
        self, function: Callable[..., Any], wanted: Array, given: Sequence[Packed], units: UnitTable
    ) -> Packed:
        """`function(*given, data)` for each problem."""
        if rewriting.current().mode is Mode.REFERENCE:
            return _one_by_one(function, wanted, given, units)
        if not self.side_by_side:
            return _in_turn(with_products_written_out(function), wanted, given, units)
        size, (queue, length) = len(wanted), _queue(wanted)
        lanes = self._lanes(function, [each.layout for each in given], units)
        width = min(size, self._narrowed(self.block, lanes))

        def sweep(results: Array, queue: Array, counts: Array, *tables: Array) -> Array:
            def fill(turn: Array, carried: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                results, blocks = carried
                rows = lax.dynamic_slice_in_dim(queue, turn * width, width)
                blocks = self._exchange.take(blocks, list(tables), rows, rows < size)
                fixed = [column for block in blocks[: len(given)] for column in block]
                ended = lanes.run(fixed, list(blocks[-1]), rows, _loop(units, counts[1]))
                return self._exchange.put(results, jnp.stack(ended), rows, rows < size), blocks

            turns, blocks = lax.div(counts[0] + (width - 1), width), _blocks(tables, queue, width)
            return lax.fori_loop(0, turns, fill, (results, blocks))[0]

        tables = (*(each.rows for each in given), _in_use(units))
        counts, shape = jnp.stack([length, units.count]), (size, lanes.result.size)
        return Packed(filled_by_one_kernel(sweep, shape, queue, counts, *tables), lanes.result)

    def iterate(
        self, iteration: Iteration[Any], wanted: Array, given: Packed, units: UnitTable
    ) -> tuple[Packed, Array]:
        """Each problem's result, and how many looks it took. A lane that ends takes up the next."""
        if rewriting.current().mode is Mode.REFERENCE:
            return _one_by_one(iteration.run, wanted, [given], units), jnp.zeros(())
        if not self.side_by_side:
            iteration = iteration._replace(step=with_products_written_out(iteration.step))
            return _in_turn(iteration.run, wanted, [given], units), jnp.zeros(())
        size, (queue, length) = len(wanted), _queue(wanted)

        def begin(given: Any, _data: Any) -> Any:
            state = iteration.begin(given)
            return iteration.running(state), state

        def step(flagged: Any, given: Any, data: Any) -> Any:
            state = choose(flagged[0], iteration.step(flagged[1], given, data), flagged[1])
            return flagged[0] & iteration.running(state), state

        first = self._lanes(begin, [given.layout], units)
        following = self._lanes(step, [first.result, given.layout], units)
        last = self._lanes(lambda flagged, _: iteration.result(flagged[1]), [first.result], units)
        width = self._narrowed(self.lanes_for(size), following)

        def search(results: Array, queue: Array, counts: Array, *tables: Array) -> Array:
            def look(pool: _Pool) -> _Pool:
                idle = pool.state[0] == 0
                place = pool.taken + self._exchange.running_count(idle) - 1
                fresh = idle & (place < counts[0])
                rows = jnp.where(fresh, queue.at[place].get(mode="clip"), pool.rows)
                fixed, observed = self._exchange.take(pool.blocks, list(tables), rows, fresh)
                context = (list(observed), rows, _loop(units, counts[1]))
                begun = zip(first.run(list(fixed), *context), pool.state, strict=True)
                state = lax.fori_loop(
                    0,
                    self.steps,
                    lambda _, state: following.run([*state, *fixed], *context),
                    [jnp.where(fresh, new, old) for new, old in begun],
                )
                ended, outputs = (fresh | ~idle) & (state[0] == 0), last.run(state, *context)
                results = self._exchange.put(pool.results, jnp.stack(outputs), rows, ended)
                return _Pool(rows, [fixed, observed], state, place[-1] + 1, results, pool.looks + 1)

            state, zero = [jnp.zeros(width)] * first.result.size, jnp.zeros((), int)
            pool = lax.while_loop(
                lambda pool: (pool.taken < counts[0]) | jnp.any(pool.state[0] > 0),
                look,
                _Pool(
                    jnp.zeros(width, int), _blocks(tables, queue, width), state, zero, results, zero
                ),
            )
            return lax.dynamic_update_slice(pool.results, pool.looks * jnp.ones((1, 1)), (size, 0))

        # A routine has one result, so a last row holds the number of looks.
        counts, shape = jnp.stack([length, units.count]), (size + 1, last.result.size)
        results = filled_by_one_kernel(search, shape, queue, counts, given.rows, _in_use(units))
        return Packed(results[:size], last.result), results[size, 0]

    @property
    def _exchange(self) -> type[ByLane | AtOnce]:
        return ByLane if self.loops_are_free else AtOnce

    def _lanes(self, function: Callable[..., Any], given: list[Layout], units: UnitTable) -> Lanes:
        rewriting.current().has_batch = True
        count = units.count if isinstance(units.count, int) else None
        arguments, data = (
            [each.stacked(1) for each in given],
            units.table.layout.stacked(1, count or 1),
        )
        add_up = add_up_in_a_loop if self.loops_are_free else add_up_at_once
        lanes = Lanes(jax.named_scope(STRUCTURAL_ZEROS)(function), tuple(arguments), data, add_up)
        if count is None and not lanes.unrolled:
            raise CannotUnrollError("the number of units must be known")
        return lanes

    def _narrowed(self, width: int, lanes: Lanes) -> int:
        if lanes.unrolled:
            return width
        room = max(1, _NUMBERS_A_LANE * min(self.lanes, 1024) // lanes.largest_array)
        return min(width, 2 ** math.floor(math.log2(room)))


class _Pool(NamedTuple):
    rows: Array  # the problem in each lane
    blocks: list[Array]  # what is given for it, and its data
    state: list[Array]  # columns, of which the first says whether the lane is running
    taken: Array  # problems from the queue
    results: Array
    looks: Array


def _of_one_problem(
    function: Callable[..., Any], unit: Layout, problem: tuple[Sequence[Packed], Array]
) -> Packed:
    arguments, columns = problem
    return Packed.of(function(*(each.unpack() for each in arguments), unit.unpack(columns.T)), 0)


def _one_by_one(
    function: Callable[..., Any], wanted: Array, given: Sequence[Packed], units: UnitTable
) -> Packed:
    """`Batch.apply` in plain JAX. As there, a problem that is not wanted gives zeros."""

    one = functools.partial(_of_one_problem, function, units.table.layout)

    def as_one_routine(problem: tuple[Sequence[Packed], Array]) -> Packed:
        return as_one_kernel(one, problem, plain=PLAIN_OR_RANDOM)  # which compiles far sooner

    # A row that is not wanted may hold anything, so the first that is wanted runs in its place.
    rows = jnp.where(wanted, jnp.arange(len(wanted)), jnp.argmax(wanted))
    problems = (given, units.table.rows[..., : int(units.count)])
    results = lax.map(as_one_routine, jax.tree.map(lambda table: table[rows], problems))
    return Packed(jnp.where(wanted[:, None], results.rows, 0.0), results.layout)


def _in_turn(
    function: Callable[..., Any], wanted: Array, given: Sequence[Packed], units: UnitTable
) -> Packed:
    """As `_one_by_one`, but a problem that is not wanted takes no time."""
    tables, (queue, length) = (given, units.table.rows[..., : int(units.count)]), _queue(wanted)

    one = functools.partial(_of_one_problem, function, units.table.layout)

    @jax.jit  # so that it is traced once
    def of_row(tables: Any, row: Array) -> Packed:
        take = functools.partial(lax.dynamic_index_in_dim, index=row, keepdims=False)
        return as_one_kernel(one, jax.tree.map(take, tables))

    def fill(turn: Array, results: Array) -> Array:
        row = queue[turn]
        return lax.dynamic_update_index_in_dim(results, of_row(tables, row).rows, row, 0)

    layout = jax.eval_shape(of_row, tables, queue[0]).layout
    return Packed(lax.fori_loop(0, length, fill, jnp.zeros((len(wanted), layout.size))), layout)


def _queue(wanted: Array) -> tuple[Array, Array]:
    """The positions that are wanted, then ones beyond the end; and how many are wanted."""
    size = len(wanted)
    place = jnp.where(wanted, jnp.cumsum(wanted) - 1, size)
    return jnp.full(size, size, int).at[place].set(jnp.arange(size), mode="drop"), jnp.sum(wanted)


def _blocks(tables: Sequence[Array], queue: Array, width: int) -> list[Array]:
    """The first problem in every lane, so that a user's function never sees made-up data."""
    rows = (lax.dynamic_index_in_dim(table, queue[0], keepdims=False) for table in tables)
    return [jnp.broadcast_to(row[..., None], (*row.shape, width)) for row in rows]


def _in_use(units: UnitTable) -> Array:
    return units.table.rows[..., : units.count if isinstance(units.count, int) else None]


def _loop(units: UnitTable, count: Array) -> Array | None:
    return None if isinstance(units.count, int) else count
