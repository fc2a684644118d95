"""The cheapest way to bring clusters within their bounds: successive shortest paths on the graph of clusters.

Each row has a few *slots*, one for each centre that it may join, with a cost and the mass that it has there. An arc
from one cluster to another keeps a heap of the *moves* that rows could make along it. Mass only ever lies in a row's
cheapest slots at the current prices, so that no arc costs less than nothing, and Dijkstra's algorithm finds the paths.

Each cluster passes an amount within its bounds to one more node, the *hub*. What it has beyond that is its excess.
"""

from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._types import Array

NONE = -1
_NOT_WAITING = -2
# A node of a pairing heap (Fredman and others, 1986). It is stale, and dropped when met, once its source has no mass.
MOVE = np.dtype([("cost", "f8"), ("source", "i4"), ("target", "i4"), ("child", "i4"), ("sibling", "i4")], align=True)
ARC = np.dtype([("cost", "f8"), ("head", "i4"), ("heap", "i4"), ("next", "i4")], align=True)


class Network(NamedTuple):
    """The problem and its state. Slots lie row by row, `width` to a row. The last node is the hub."""

    width: int
    centers: Array  # by slot
    costs: Array  # by slot; infinite for one that is not in use
    masses: Array  # by slot
    low: Array  # by cluster
    high: Array
    passed: Array
    prices: Array  # by node
    excess: Array


class _Graph(NamedTuple):
    """The arcs. A slot that gets mass waits in a list, and its moves join the heaps when its cluster is visited."""

    moves: Array
    arcs: Array
    used: Array  # the numbers of moves, of arcs, and of paths taken plus slots that got mass
    first_arc: Array  # by cluster
    first_waiting: Array  # by cluster
    next_waiting: Array  # by slot
    arc_to: Array  # by cluster: scratch


class _Tree(NamedTuple):
    """Dijkstra's state, by node."""

    distances: Array
    parents: Array
    moves: Array  # by which a node was reached, or NONE from or to the hub
    settled: Array  # in order
    queue: Array  # a binary heap of nodes
    places: Array  # in the queue, or NONE
    counts: Array  # of the nodes queued, and of those settled


_MOVES, _ARCS, _ARRIVALS = range(3)
_QUEUED, _SETTLED = range(2)


@inline
def _meld(moves: Array, a: Any, b: Any) -> Any:
    """Join two heaps, and return the root."""
    if a == NONE:
        return b
    if b == NONE:
        return a
    if moves[b].cost < moves[a].cost:
        a, b = b, a
    moves[b].sibling = moves[a].child
    moves[a].child = b
    return a


@inline
def _without_root(moves: Array, root: Any) -> Any:
    """Meld the root's children in pairs, and then the pairs from last to first."""
    pairs = np.int32(NONE)
    first = moves[root].child
    while first != NONE:
        second = moves[first].sibling
        rest = np.int32(NONE) if second == NONE else moves[second].sibling
        pair = _meld(moves, first, second)
        moves[pair].sibling = pairs
        pairs = pair
        first = rest
    root = np.int32(NONE)
    while pairs != NONE:
        rest = moves[pairs].sibling
        root = _meld(moves, root, pairs)
        pairs = rest
    return root


@inline
def _wait(network: Network, graph: _Graph, slot: int) -> None:
    if graph.next_waiting[slot] == _NOT_WAITING:
        cluster = network.centers[slot]
        graph.next_waiting[slot] = graph.first_waiting[cluster]
        graph.first_waiting[cluster] = slot


@inline
def _add_move(graph: _Graph, cluster: int, head: int, cost: float, source: int, target: int) -> None:
    if graph.arc_to[head] == NONE:
        number = graph.used[_ARCS]
        graph.used[_ARCS] += 1
        graph.arcs[number].head = head
        graph.arcs[number].heap = NONE
        graph.arcs[number].next = graph.first_arc[cluster]
        graph.first_arc[cluster] = number
        graph.arc_to[head] = number
    number = np.int32(graph.used[_MOVES])
    graph.used[_MOVES] += 1
    move = graph.moves[number]
    move.cost = cost
    move.source = source
    move.target = target
    move.child = NONE
    arc = graph.arcs[graph.arc_to[head]]
    arc.heap = _meld(graph.moves, arc.heap, number)
    arc.cost = graph.moves[arc.heap].cost


@inline
def _index_arcs(graph: _Graph, cluster: int, on: bool) -> None:
    """Fill or clear `arc_to` for the arcs that leave a cluster."""
    number = graph.first_arc[cluster]
    while number != NONE:
        graph.arc_to[graph.arcs[number].head] = number if on else NONE
        number = graph.arcs[number].next


@inline
def _admit_waiting(network: Network, graph: _Graph, cluster: int) -> None:
    """Put the moves of a cluster's waiting slots into its heaps."""
    _index_arcs(graph, cluster, True)
    while graph.first_waiting[cluster] != NONE:
        source = graph.first_waiting[cluster]
        graph.first_waiting[cluster] = graph.next_waiting[source]
        graph.next_waiting[source] = _NOT_WAITING
        first = source - source % network.width
        for target in range(first, first + network.width):
            if target != source and network.costs[target] < np.inf:
                cost = network.costs[target] - network.costs[source]
                _add_move(graph, cluster, network.centers[target], cost, source, target)
    _index_arcs(graph, cluster, False)


@inline
def _reach(tree: _Tree, node: int, distance: float, parent: int, move: int) -> None:
    """Record a path to a node if it is the shortest yet, and move the node up the queue."""
    if not distance < tree.distances[node]:
        return
    tree.distances[node] = distance
    tree.parents[node] = parent
    tree.moves[node] = move
    place = tree.places[node]
    if place == NONE:
        place = tree.counts[_QUEUED]
        tree.counts[_QUEUED] += 1
    while place > 0 and distance < tree.distances[tree.queue[(place - 1) >> 1]]:
        tree.queue[place] = tree.queue[(place - 1) >> 1]
        tree.places[tree.queue[place]] = place
        place = (place - 1) >> 1
    tree.queue[place] = node
    tree.places[node] = place


@inline
def _settle_nearest(tree: _Tree) -> Any:
    """Take the nearest node off the queue."""
    nearest = tree.queue[0]
    tree.counts[_QUEUED] -= 1
    size = tree.counts[_QUEUED]
    last = tree.queue[size]
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and tree.distances[tree.queue[child + 1]] < tree.distances[tree.queue[child]]:
            child += 1
        if not tree.distances[tree.queue[child]] < tree.distances[last]:
            break
        tree.queue[place] = tree.queue[child]
        tree.places[tree.queue[place]] = place
        place = child
    tree.queue[place] = last
    tree.places[last] = place
    tree.places[nearest] = NONE
    tree.settled[tree.counts[_SETTLED]] = nearest
    tree.counts[_SETTLED] += 1
    return nearest


@inline
def _start_at(tree: _Tree, source: int) -> None:
    """Forget the last search, and begin another."""
    for place in range(tree.counts[_QUEUED]):
        tree.distances[tree.queue[place]] = np.inf
        tree.places[tree.queue[place]] = NONE
    for place in range(tree.counts[_SETTLED]):
        tree.distances[tree.settled[place]] = np.inf
    tree.counts[_QUEUED] = 0
    tree.counts[_SETTLED] = 0
    _reach(tree, source, 0.0, NONE, NONE)


@inline
def _visit(network: Network, graph: _Graph, tree: _Tree, cluster: int, limit: float) -> float:
    """Follow a cluster's arcs up to a distance `limit`. Returns that of the nearest node met that lacks mass."""
    if graph.first_waiting[cluster] != NONE:
        _admit_waiting(network, graph, cluster)
    prices = network.prices
    here = tree.distances[cluster]
    nearest = np.inf
    number = graph.first_arc[cluster]
    while number != NONE:
        arc = graph.arcs[number]
        number = arc.next
        head = np.uint32(arc.head)
        rise = prices[head] - prices[cluster]
        # A stale move only understates the arc's cost, so most arcs need no look at their heap.
        if here + max(arc.cost + rise, 0.0) < min(tree.distances[head], limit):
            while arc.heap != NONE and network.masses[graph.moves[arc.heap].source] == 0:
                arc.heap = _without_root(graph.moves, arc.heap)
            arc.cost = np.inf if arc.heap == NONE else graph.moves[arc.heap].cost
            _reach(tree, arc.head, here + max(arc.cost + rise, 0.0), cluster, arc.heap)
            if network.excess[head] < 0:
                nearest = min(nearest, tree.distances[head])
    return nearest


@inline
def _raise_prices(network: Network, tree: _Tree, horizon: float) -> None:
    """Make every path of the tree free, up to a distance `horizon`."""
    for place in range(tree.counts[_SETTLED]):
        node = tree.settled[place]
        network.prices[node] += max(horizon - tree.distances[node], 0.0)


@inline
def _capacity(network: Network, graph: _Graph, tree: _Tree, node: int) -> Any:
    """The mass that can go from a node's parent to it."""
    hub = len(network.low)
    parent = tree.parents[node]
    if node == hub:
        return network.high[parent] - network.passed[parent]
    if parent == hub:
        return network.passed[node] - network.low[node]
    source = graph.moves[tree.moves[node]].source
    if tree.moves[parent] != NONE and graph.moves[tree.moves[parent]].target == source:
        return np.inf  # one row makes both moves, and only passes through
    return network.masses[source]


@inline
def _send(network: Network, graph: _Graph, tree: _Tree, source: int, sink: int, most: float) -> None:
    """Send as much as the path to `sink` can carry, up to `most`."""
    hub = len(network.low)
    amount = most
    node = sink
    while node != source:
        amount = min(amount, _capacity(network, graph, tree, node))
        node = tree.parents[node]
    if amount <= 0:
        return
    graph.used[_ARRIVALS] += 1
    network.excess[source] -= amount
    network.excess[sink] += amount
    node = sink
    while node != source:
        parent = tree.parents[node]
        if node == hub:
            network.passed[parent] += amount
        elif parent == hub:
            network.passed[node] -= amount
        else:
            move = graph.moves[tree.moves[node]]
            if network.masses[move.target] == 0:
                graph.used[_ARRIVALS] += 1
                _wait(network, graph, move.target)
            network.masses[move.source] -= amount
            network.masses[move.target] += amount
        node = parent


@inline
def _drain(network: Network, graph: _Graph, tree: _Tree, source: int) -> bool:
    """Send some of a cluster's excess to the nearest cluster that lacks mass, or to the hub. Says whether it could."""
    hub = len(network.low)
    limit = np.inf
    _start_at(tree, source)
    while tree.counts[_QUEUED]:
        node = _settle_nearest(tree)
        if node == hub or network.excess[node] < 0:
            wanted = np.inf if node == hub else -network.excess[node]
            _raise_prices(network, tree, tree.distances[node])
            _send(network, graph, tree, source, node, min(network.excess[source], wanted))
            return True
        if network.passed[node] < network.high[node]:
            fall = max(network.prices[hub] - network.prices[node], 0.0)
            _reach(tree, hub, tree.distances[node] + fall, node, NONE)
            limit = min(limit, tree.distances[hub])
        limit = min(limit, _visit(network, graph, tree, node, limit))
    return False


@inline
def _fill(network: Network, graph: _Graph, tree: _Tree) -> bool:
    """Send mass from the hub to every cluster that lacks some, in one search. Says whether any could be reached."""
    hub = len(network.low)
    lacking = 0
    _start_at(tree, hub)
    _settle_nearest(tree)
    for cluster in range(hub):
        lacking += network.excess[cluster] < 0
        if network.passed[cluster] > network.low[cluster]:
            _reach(tree, cluster, max(network.prices[cluster] - network.prices[hub], 0.0), hub, NONE)
    horizon = -1.0
    while lacking and tree.counts[_QUEUED]:
        node = _settle_nearest(tree)
        if network.excess[node] < 0:
            lacking -= 1
            horizon = tree.distances[node]
        _visit(network, graph, tree, node, np.inf)
    _raise_prices(network, tree, horizon)
    for place in range(1, tree.counts[_SETTLED]):
        node = tree.settled[place]
        if network.excess[node] < 0:
            _send(network, graph, tree, hub, node, -network.excess[node])
    return horizon >= 0


@kernel
def balance(network: Network, moves: Array, arcs: Array, spare: int) -> bool:
    """Move mass and prices until no excess is left that the slots can carry away.

    `moves` and `arcs` must have room for those of every slot with mass, and of `spare` + k more. If those are used up,
    it returns False, and can be called again.
    """
    k = len(network.low)
    graph = _Graph(
        moves=moves,
        arcs=arcs,
        used=np.zeros(3, np.int64),
        first_arc=np.full(k, NONE, np.int32),
        first_waiting=np.full(k, NONE, np.int32),
        next_waiting=np.full(len(network.masses), _NOT_WAITING, np.int32),
        arc_to=np.full(k, NONE, np.int32),
    )
    tree = _Tree(
        distances=np.full(k + 1, np.inf),
        parents=np.empty(k + 1, np.int64),
        moves=np.empty(k + 1, np.int64),
        settled=np.empty(k + 1, np.int64),
        queue=np.empty(k + 1, np.int64),
        places=np.full(k + 1, NONE, np.int64),
        counts=np.zeros(2, np.int64),
    )
    for slot in range(len(network.masses)):
        if network.masses[slot] > 0:
            _wait(network, graph, slot)
    # One source at a time: two that took turns could pass a sliver of a row to and fro without end.
    for cluster in range(k):
        while network.excess[cluster] > 0 and _drain(network, graph, tree, cluster):
            if graph.used[_ARRIVALS] > spare:
                return False
    while graph.used[_ARRIVALS] <= spare:
        if not _fill(network, graph, tree):
            return True
    return False
