"""The transport problem, by successive shortest paths. `core/limits/transport.py` describes it."""

import heapq

import numpy as np

from dslsdp.core.kernels.compiling import (
    CountsOut,
    Indices,
    IndicesOut,
    Matrix,
    MatrixOut,
    Rows,
    Table,
    TableOut,
    Vector,
    VectorOut,
    index,
    inner,
    kernel,
)

# A row with no weight would go by its jitter alone, so its costs are raised to this many jitters.
_LEAST_JITTERS = 1e3
_BISECTIONS = 50
# The columns of the table of moves. A move takes a row from one slot of its shortlist to another.
_ROW, _FROM, _TO, _CHILD, _SIBLING = range(5)
# The columns of the table of edges. An edge has a heap of all the moves between two clusters.
_SOURCE, _TARGET, _HEAP, _NEXT = range(4)


@inner
def _noise(row: int, k: int) -> float:
    """A number in [0, 1) that depends on both, by the SplitMix64 finaliser."""
    bits = np.uint64(row) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(k)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float64(bits >> np.uint64(11)) * 2.0**-53


@kernel
def shortlist(
    distances: Rows,
    weights: Vector,
    rows: Indices,
    offsets: Vector,
    jitter: float,
    own: Indices,
    which: TableOut,
    costs: MatrixOut,
) -> None:
    """The clusters with the least cost plus offset, after the row's `own` if it has one."""
    (n, K), width = distances.shape, which.shape[1]
    totals = np.empty(width)
    for i in range(n):
        weight, first = weights[i], index(own[i] >= 0)
        if weight * distances[i, 0] < _LEAST_JITTERS * jitter:
            weight = max(weight, _LEAST_JITTERS * jitter * K / max(distances[i].sum(), 1e-200))
        for slot in range(width):
            totals[slot], which[i, slot], costs[i, slot] = np.inf, 0, np.inf
        if first:
            which[i, 0] = own[i]
            costs[i, 0] = weight * distances[i, own[i]] + jitter * _noise(rows[i], own[i])
        worst = np.inf
        for k in range(K):
            cost = weight * distances[i, k]
            if cost + offsets[k] < worst and k != own[i]:
                cost += jitter * _noise(rows[i], k)
                total, slot = cost + offsets[k], width - 1
                if total < worst:
                    while slot > first and total < totals[slot - 1]:
                        totals[slot], costs[i, slot] = totals[slot - 1], costs[i, slot - 1]
                        which[i, slot] = which[i, slot - 1]
                        slot -= 1
                    totals[slot], which[i, slot], costs[i, slot] = total, k, cost
                    worst = totals[width - 1]


@inner
def _meld(moves: TableOut, prices: VectorOut, a: int, b: int) -> int:
    """The root of two pairing heaps as one. An empty heap is -1."""
    if a < 0 or b < 0:
        return max(a, b)
    if prices[b] < prices[a]:
        a, b = b, a
    moves[b, _SIBLING], moves[a, _CHILD] = moves[a, _CHILD], b
    return a


@inner
def _without_root(moves: TableOut, prices: VectorOut, root: int) -> int:
    child, pairs = index(moves[root, _CHILD]), index(-1)
    while child >= 0:
        second = index(moves[child, _SIBLING])
        after = index(moves[second, _SIBLING]) if second >= 0 else index(-1)
        pair = _meld(moves, prices, child, second)
        moves[pair, _SIBLING], pairs, child = pairs, pair, after
    heap = index(-1)
    while pairs >= 0:
        after = index(moves[pairs, _SIBLING])
        heap, pairs = _meld(moves, prices, heap, pairs), after
    return heap


@inner
def _offer(
    i: int,
    slot: int,
    which: Table,
    costs: Matrix,
    moves: TableOut,
    prices: VectorOut,
    edges: TableOut,
    firsts: IndicesOut,
    used: int,
) -> int:
    """Enter row i's moves out of its `slot`. `edges` is a hash table. Returns the moves used."""
    a, mask = index(which[i, slot]), len(edges) - 1
    for other in range(which.shape[1]):
        b = index(which[i, other])
        if b == a:
            continue
        edge = ((a * len(firsts) + b) * 2654435761 >> 7) & mask
        while edges[edge, _SOURCE] >= 0 and (edges[edge, _SOURCE], edges[edge, _TARGET]) != (a, b):
            edge = (edge + 1) & mask
        if edges[edge, _SOURCE] < 0:
            edges[edge, _SOURCE], edges[edge, _TARGET], edges[edge, _NEXT] = a, b, firsts[a]
            firsts[a] = edge
        moves[used, _ROW], moves[used, _FROM], moves[used, _TO] = i, slot, other
        moves[used, _CHILD], prices[used] = -1, costs[i, other] - costs[i, slot]
        edges[edge, _HEAP] = _meld(moves, prices, index(edges[edge, _HEAP]), used)
        used += 1
    return used


@kernel
def route(
    which: Table,
    costs: Matrix,
    flows: CountsOut,
    spare: CountsOut,
    excess: IndicesOut,
    offsets: VectorOut,
    moves: TableOut,
    edges: TableOut,
) -> int:
    """Send each node's `excess` to the nearest that lacks some. Returns 0 if `moves` ran out.

    `flows[i, slot]` of row i is in the cluster `which[i, slot]`. The nodes are the clusters and
    a hub. Cluster k may still grow by `spare[k, 0]` and shrink by `spare[k, 1]`, through the hub.
    `moves` and `edges` are working space, and the second comes filled with -1.
    """
    hub, width, used = len(spare), which.shape[1], index(0)
    prices, firsts = np.empty(len(moves)), np.full(hub + 1, -1)
    for i in range(len(flows)):
        for slot in range(width):
            if flows[i, slot] > 0:
                used = _offer(i, slot, which, costs, moves, prices, edges, firsts, used)
    lengths, settled = np.full(hub + 1, np.inf), np.zeros(hub + 1, np.bool_)
    before, by_move = np.empty(hub + 1, np.int64), np.empty(hub + 1, np.int64)
    reached, neighbours = np.empty(hub + 1, np.int64), np.empty(hub + 1, np.int64)
    steps, step_moves = np.empty(hub + 1), np.empty(hub + 1, np.int64)
    for source in range(hub + 1):
        while excess[source] > 0:
            if used + (hub + 1) * width > len(moves):
                return 0
            # Dijkstra's search, on prices that the offsets make non-negative.
            queue, count, sink = [(0.0, source)], 1, -1
            lengths[source], reached[0] = 0.0, source
            while len(queue):
                length, a = heapq.heappop(queue)
                if settled[a]:
                    continue
                if excess[a] < 0:
                    sink = a
                    break
                settled[a], degree, edge = True, 0, firsts[a]
                while edge >= 0:
                    move = index(edges[edge, _HEAP])
                    while move >= 0 and flows[moves[move, _ROW], moves[move, _FROM]] == 0:
                        move = _without_root(moves, prices, move)
                    edges[edge, _HEAP] = move
                    if move >= 0:
                        neighbours[degree], steps[degree] = edges[edge, _TARGET], prices[move]
                        step_moves[degree] = move
                        degree += 1
                    edge = edges[edge, _NEXT]
                for b in range(0 if a == hub else hub, hub + 1):
                    if b != a and (spare[b, 1] if a == hub else spare[a, 0]) > 0:
                        neighbours[degree], steps[degree], step_moves[degree] = b, 0.0, -1
                        degree += 1
                for j in range(degree):
                    b = neighbours[j]
                    through = length + max(steps[j] + offsets[b] - offsets[a], 0.0)
                    if through < lengths[b]:
                        if lengths[b] == np.inf:
                            reached[count] = b
                            count += 1
                        lengths[b], before[b], by_move[b] = through, a, step_moves[j]
                        heapq.heappush(queue, (through, b))
            longest = lengths[sink] if sink >= 0 else 0.0
            for j in range(count):
                a = reached[j]
                offsets[a] += max(longest - lengths[a], 0.0)
                lengths[a], settled[a] = np.inf, False
            if sink < 0:  # the shortlists allow no path
                break
            amount, b = min(excess[source], -excess[sink]), sink
            while b != source:
                a, move = before[b], by_move[b]
                if move >= 0:
                    amount = min(amount, flows[moves[move, _ROW], moves[move, _FROM]])
                else:
                    amount = min(amount, spare[a, 0] if b == hub else spare[b, 1])
                b = a
            excess[source], excess[sink], b = excess[source] - amount, excess[sink] + amount, sink
            while b != source:
                a, move = before[b], by_move[b]
                if move >= 0:
                    i, slot = index(moves[move, _ROW]), index(moves[move, _TO])
                    flows[i, moves[move, _FROM]] -= amount
                    flows[i, slot] += amount
                    if flows[i, slot] == amount:
                        used = _offer(i, slot, which, costs, moves, prices, edges, firsts, used)
                else:
                    k, grown = (a, amount) if b == hub else (b, -amount)
                    spare[k, 0], spare[k, 1] = spare[k, 0] - grown, spare[k, 1] + grown
                b = a
    return 1


@kernel
def balance(
    which: Table,
    costs: Matrix,
    counts: Indices,
    entries: Indices,
    starts: Indices,
    least: Indices,
    most: Indices,
    offsets: VectorOut,
) -> int:
    """Give each cluster in turn the offset that suits its limits, if the others keep theirs.

    `entries[starts[k] : starts[k + 1]]` are the flat places of k in `which`. Returns by how many
    rows the clusters missed their limits.
    """
    width, missed = which.shape[1], 0
    for k in range(len(offsets)):
        own = entries[starts[k] : starts[k + 1]]
        # A row is in cluster k while the offset is below the row's threshold.
        thresholds, rows = np.empty(len(own)), np.empty(len(own), np.int64)
        now, at_zero, widest = 0, 0, 0.0
        for j in range(len(own)):
            i, other = own[j] // width, np.inf
            for slot in range(width):
                if which[i, slot] != k:
                    other = min(other, costs[i, slot] + offsets[which[i, slot]])
            thresholds[j], rows[j] = other - costs[i, own[j] - i * width], counts[i]
            now += rows[j] * (thresholds[j] > offsets[k])
            at_zero += rows[j] * (thresholds[j] > 0)
            widest = max(widest, abs(thresholds[j]))
        wanted = min(max(at_zero, least[k]), most[k])
        missed += abs(now - wanted)
        if wanted == at_zero:
            offsets[k] = 0.0
        elif wanted != now and widest < np.inf:
            low, high = (0.0, widest) if wanted < at_zero else (-widest, 0.0)
            for _ in range(_BISECTIONS):
                middle, size = (low + high) / 2, 0
                for j in range(len(own)):
                    size += rows[j] * (thresholds[j] > middle)
                offsets[k] = middle
                if size == wanted:
                    break
                low, high = (middle, high) if size > wanted else (low, middle)
    return missed
