"""The compiled steps that put rows into groups. `GroupTable` owns the arrays that they work on."""

from typing import Any, NamedTuple

import numpy as np

from neardistinct.sketches.compiled import Array, Floats, Integers, hot_kernel, inlined, prefetch
from neardistinct.sketches.grid import CHUNK, MAX_ADJACENT, Grid, Screened, adjacent_cells, cell_key, screen
from neardistinct.sketches.hashing import HASH_RANGE, combine, hash_point, mix
from neardistinct.sketches.vectors import squared_distance

GROUP = np.dtype(
    [
        # The member whose point hashes lowest decides: the group is accepted if its cell is sampled.
        ("rank", np.int64),
        ("cell", np.int64),
        ("size", np.int64),
        # The member that is shown has the highest `order`, then the lowest `member_rank` and `tie`.
        ("order", np.int64),
        ("member_rank", np.int64),
        ("tie", np.int64),
        # No member can lie in a cell that hashes lower than this.
        ("reach", np.int64),
        ("links", np.int64),
        # The shown member's number among all that the table has been given, to find its record by.
        ("source", np.int64),
    ]
)
SLOT = np.dtype([("cell", np.int64), ("last", np.int32), ("count", np.int32)])
LINK = np.dtype([("group", np.int32), ("next", np.int32)])
ARRIVAL = np.dtype([(name, np.int64) for name in ("row", "group", "order", "member_rank")])
COUNTERS = np.dtype(
    [
        (name, np.int64)
        for name in ("groups", "links", "threshold", "occupied", "arrivals", "dropped", "full_cells")
    ]
)

NONE = -1
# Lists the anchors that have too many adjacent cells to be listed under each.
_EVERYWHERE = HASH_RANGE
_LINKS_THAT_FIT_THE_CACHE = 8192


class Store(NamedTuple):
    """The groups, their shown points, and an index of each under every cell within alpha of its anchor.

    `slots` is an open-addressing table from a cell's hash to its ring of `links`. `occupied` is a
    max-heap of the lowest hashes of cells that hold a row, and `counted` marks their slots.
    """

    counters: Array
    groups: Array
    anchors: Floats
    shown: Floats
    slots: Array
    links: Array
    occupied: Integers
    counted: Array
    keys: Array
    gaps: Floats


class Batch(NamedTuple):
    """Rows as they were given, as distances are measured, and on the grid. `times` may be empty."""

    points: Floats
    features: Floats
    positions: Floats
    times: Integers


class Rules(NamedTuple):
    """How rows are taken in.

    Attributes:
        squared_radius: Rows this close to an anchor join its group.
        salt: Seeds the ranks.
        direction: 1 to show the latest member, -1 the first, 0 a random one.
        capacity: The threshold falls to keep this many occupied cells. 0 in a sliding window, whose
            caller sets the threshold, and where the latest member decides.
        cell_limit: A cell with more groups than this takes no more rows.
        expiry: Groups whose order is at most this have left the window.
        margin: How near a sampled cell, in cell sides, a row must be to be looked at.
        log_all: Whether to log every row that is taken in, or only those that may be shown.
    """

    squared_radius: float
    salt: int
    direction: int
    capacity: int
    cell_limit: int
    expiry: int
    margin: float
    log_all: bool


@inlined
def _slot_of(slots: Array, cell: int) -> int:
    mask = len(slots) - 1
    slot = cell & mask
    while slots[slot]["cell"] != cell and slots[slot]["cell"] != NONE:
        slot = (slot + 1) & mask
    return slot


@inlined
def _prefetch_slots(slots: Array, found: Screened, row: int) -> None:
    key, first, second, mask = found.keys[row], found.first[row], found.second[row], len(slots) - 1
    for adjacent in (key, key + first, key + second, key + first + second):
        prefetch(slots, mix(adjacent) & mask)


@inlined
def _copy_row(source: Floats, row: int, target: Floats, target_row: int) -> None:
    for axis in range(source.shape[1]):
        target[target_row, axis] = source[row, axis]


@inlined
def _find_group(store: Store, rules: Rules, slot: int, features: Floats, row: int, cutoff: int) -> int:
    """Returns the oldest live group of a cell whose anchor is within alpha, as a greedy pass would."""
    link = store.slots[slot]["last"]
    for _ in range(store.slots[slot]["count"]):
        link = store.links[link]["next"]
        group: int = store.links[link]["group"]
        if squared_distance(store.anchors, group, features, row) <= rules.squared_radius:
            entry = store.groups[group]
            # Dead groups stay in place until the table is compacted.
            if entry["reach"] < cutoff and entry["order"] > rules.expiry:
                return group
    return NONE


@inlined
def _reach(keys: Array, adjacent: int) -> int:
    reach = HASH_RANGE if adjacent else 0
    for index in range(adjacent):
        reach = min(reach, mix(keys[index]))
    return reach


@inlined
def _link(store: Store, group: int, adjacent: int, cell_limit: int) -> None:
    """Lists a group under the `adjacent` cells that were just found for its anchor."""
    counters = store.counters[0]
    store.groups[group]["links"] = max(adjacent, 1)
    for index in range(max(adjacent, 1)):
        cell = mix(store.keys[index]) if adjacent else _EVERYWHERE
        slot, new = store.slots[_slot_of(store.slots, cell)], counters["links"]
        link = store.links[new]
        link["group"], link["next"] = group, new
        if slot["count"] > 0:
            last = store.links[slot["last"]]
            link["next"], last["next"] = last["next"], new
        slot["cell"], slot["last"], slot["count"] = cell, new, max(slot["count"], 0) + 1
        counters["links"] += 1
        counters["full_cells"] += slot["count"] == cell_limit + 1


@hot_kernel
def _find_far_or_create(
    store: Store, grid: Grid, rules: Rules, features: Floats, positions: Floats, row: int, cutoff: int
) -> int:
    """Places a row that matched no group of its own cell. Returns NONE if it is not kept."""
    counters = store.counters[0]
    everywhere = _slot_of(store.slots, _EVERYWHERE)
    is_full = store.slots[everywhere]["count"] > rules.cell_limit
    group = NONE if is_full else _find_group(store, rules, everywhere, features, row, cutoff)
    if group != NONE:
        return group
    adjacent = adjacent_cells(grid, positions, row, store.keys, store.gaps)
    reach = _reach(store.keys, adjacent)
    if reach >= cutoff:
        return NONE
    if is_full and not adjacent:
        counters["dropped"] += 1
        return NONE
    group = int(counters["groups"])
    counters["groups"] += 1
    _copy_row(features, row, store.anchors, group)
    entry = store.groups[group]
    entry["reach"], entry["size"], entry["rank"], entry["order"] = reach, 0, HASH_RANGE, rules.expiry
    _link(store, group, adjacent, rules.cell_limit)
    return group


@inlined
def _mark_counted(store: Store, cell: int) -> None:
    slot = _slot_of(store.slots, cell)
    if store.slots[slot]["cell"] == NONE:
        # Spending a link on every slot is what keeps the table from filling up.
        store.slots[slot]["cell"], store.slots[slot]["count"] = cell, 0
        store.counters[0]["links"] += 1
    store.counted[slot] = True


@hot_kernel
def _occupy(store: Store, cell: int, capacity: int) -> None:
    """Counts a cell among the occupied ones, of which the heap keeps the lowest `capacity + 1`."""
    counters, heap = store.counters[0], store.occupied
    _mark_counted(store, cell)
    size = counters["occupied"]
    if size <= capacity:
        counters["occupied"], hole = size + 1, size
        while hole and heap[(hole - 1) // 2] < cell:
            heap[hole] = heap[(hole - 1) // 2]
            hole = (hole - 1) // 2
        heap[hole] = cell
    elif cell < heap[0]:
        hole, child = 0, 1
        while child < size:
            child += child + 1 < size and heap[child + 1] > heap[child]
            if heap[child] <= cell:
                break
            heap[hole], hole, child = heap[child], child, 2 * child + 1
        heap[hole] = cell


@inlined
def _has_room(store: Store) -> bool:
    counters = store.counters[0]
    return bool(
        counters["groups"] < len(store.groups) and counters["links"] + MAX_ADJACENT < len(store.links)
    )


@inlined
def _outranks(entry: Any, order: int, member_rank: int) -> bool:
    return bool(order > entry["order"] or (order == entry["order"] and member_rank < entry["member_rank"]))


@hot_kernel
def absorb_rows(
    store: Store,
    grid: Grid,
    rules: Rules,
    batch: Batch,
    first_row: int,
    arrivals: Array,
    found: Screened,
) -> int:
    """Takes in rows, as the paper's Algorithm 1 does, until the table needs compacting.

    Returns how many rows it got through. `first_row` is the first row's `source`.
    """
    points, features, positions, times = batch
    counters = store.counters[0]
    keys, nearest, candidates = found.keys, found.nearest, found.third.view(np.int64)
    full_cells, counters["arrivals"] = counters["full_cells"], 0
    for start in range(0, len(points), CHUNK):
        count = screen(grid, positions, start, rules.margin, found)
        count = _select_under(nearest, count, counters["threshold"], candidates)
        if counters["links"] > _LINKS_THAT_FIT_THE_CACHE:
            for index in range(count):
                _prefetch_slots(store.slots, found, candidates[index])
        for index in range(count):
            offset = candidates[index]
            row, threshold = start + offset, counters["threshold"]
            if nearest[offset] >= threshold:
                continue
            cell = mix(keys[offset])
            slot = _slot_of(store.slots, cell)
            if store.slots[slot]["count"] > rules.cell_limit:
                counters["dropped"] += 1
                continue
            cutoff = threshold if rules.capacity else HASH_RANGE
            group = _find_group(store, rules, slot, features, row, cutoff)
            is_new_cell = rules.capacity > 0 and cell < threshold and not store.counted[slot]
            if group == NONE or is_new_cell:
                if not _has_room(store) or counters["full_cells"] > full_cells:
                    return int(row)
                if group == NONE:
                    group = _find_far_or_create(store, grid, rules, features, positions, row, cutoff)
                    if group == NONE:
                        continue
                if is_new_cell:
                    _occupy(store, cell, rules.capacity)
                # Sampling begins only when groups, not just cells, outnumber the capacity.
                is_sampling = threshold < HASH_RANGE or counters["groups"] > rules.capacity
                if is_sampling and counters["occupied"] > rules.capacity:
                    counters["threshold"] = min(threshold, store.occupied[0])

            entry = store.groups[group]
            entry["size"] += 1
            time = times[row] if len(times) else 0
            rank = hash_point(points, row, rules.salt)
            order, member_rank = rules.direction * time, combine(rank, time)
            is_shown = _outranks(entry, order, member_rank)
            if rank < entry["rank"] if rules.capacity else is_shown:
                entry["rank"], entry["cell"] = rank, cell
            if is_shown:
                entry["order"], entry["member_rank"] = order, member_rank
                entry["tie"], entry["source"] = HASH_RANGE, first_row + row
                _copy_row(points, row, store.shown, group)
            if len(arrivals) and (rules.log_all or member_rank == entry["member_rank"]):
                arrival = arrivals[counters["arrivals"]]
                arrival["row"], arrival["group"] = first_row + row, group
                arrival["order"], arrival["member_rank"] = order, member_rank
                counters["arrivals"] += 1
    return len(points)


@inlined
def _select_under(values: Integers, count: int, threshold: int, selected: Integers) -> int:
    found = 0
    for index in range(count):
        selected[found] = index
        found += values[index] < threshold
    return found


@hot_kernel
def absorb_groups(
    store: Store,
    grid: Grid,
    rules: Rules,
    incoming: Array,
    batch: Batch,
    first_row: int,
    start: int,
    owners: Integers,
) -> int:
    """Merges in another table's groups from `start`, as if each anchor were a row with a weight.

    Notes in `owners` where each went, and returns where it stopped for lack of room.
    """
    points, anchors, positions, _ = batch
    counters = store.counters[0]
    cutoff = counters["threshold"] if rules.capacity else HASH_RANGE
    for row in range(start, len(incoming)):
        if not _has_room(store):
            return row
        other, dropped = incoming[row], counters["dropped"]
        slot = _slot_of(store.slots, mix(cell_key(grid, positions, row)))
        if store.slots[slot]["count"] > rules.cell_limit:
            counters["dropped"] += other["size"]
            continue
        group = _find_group(store, rules, slot, anchors, row, cutoff)
        if group == NONE:
            group = _find_far_or_create(store, grid, rules, anchors, positions, row, HASH_RANGE)
        if group == NONE:
            counters["dropped"] = dropped + other["size"]
            continue
        owners[row], entry = group, store.groups[group]
        entry["size"] += other["size"]
        is_tied = other["order"] == entry["order"] and other["member_rank"] == entry["member_rank"]
        is_shown = _outranks(entry, other["order"], other["member_rank"])
        if other["rank"] < entry["rank"] if rules.capacity else is_shown:
            entry["rank"], entry["cell"] = other["rank"], other["cell"]
            entry["reach"] = min(entry["reach"], other["cell"])
        if is_shown or (is_tied and other["tie"] < entry["tie"]):
            entry["order"], entry["member_rank"] = other["order"], other["member_rank"]
            entry["tie"], entry["source"] = other["tie"], first_row + row
            _copy_row(points, row, store.shown, group)
    return len(incoming)


@hot_kernel
def break_ties(groups: Array, arrivals: Array, fingerprints: Integers) -> None:
    """Among exact copies of the shown point, shows the one whose record hashes lowest."""
    for index in range(len(arrivals)):
        entry = groups[arrivals[index]["group"]]
        tie = combine(entry["member_rank"], fingerprints[index])
        if tie < entry["tie"]:
            entry["tie"], entry["source"] = tie, arrivals[index]["row"]


@hot_kernel
def survey_anchors(grid: Grid, positions: Floats, groups: Array, keys: Array, gaps: Floats) -> None:
    """Works out the fields that are not saved: each group's reach, and how many links it needs."""
    for row in range(len(groups)):
        adjacent = adjacent_cells(grid, positions, row, keys, gaps)
        groups[row]["reach"] = min(_reach(keys, adjacent), groups[row]["cell"])
        groups[row]["links"] = max(adjacent, 1)


@hot_kernel
def build_index(store: Store, grid: Grid, positions: Floats, cell_limit: int, found: Screened) -> None:
    """Fills an empty index, which must have room for every group's links and every occupied cell."""
    for start in range(0, len(positions), CHUNK):
        count = screen(grid, positions, start, grid.margin, found)
        for offset in range(count):
            _prefetch_slots(store.slots, found, offset)
        for group in range(start, start + count):
            _link(store, group, adjacent_cells(grid, positions, group, store.keys, store.gaps), cell_limit)
    for index in range(store.counters[0]["occupied"]):
        _mark_counted(store, store.occupied[index])
