"""The cliques of a chordal extension of the network's graph."""

import heapq

from rvsim.arrays import Ints


def chordal_cliques(size: int, from_bus: Ints, to_bus: Ints) -> list[list[int]]:
    """Return the maximal cliques of a minimum-degree elimination, each with its buses sorted.

    A partial matrix on a chordal graph has a positive semidefinite completion exactly when each
    clique's block is positive semidefinite (Grone, Johnson, Sá and Wolkowicz, 1984).
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for f, t in zip(from_bus.tolist(), to_bus.tolist(), strict=True):
        if f != t:
            neighbours[f].add(t)
            neighbours[t].add(f)
    queue = [(len(around), bus) for bus, around in enumerate(neighbours) if around]
    heapq.heapify(queue)
    cliques: list[set[int]] = []
    cliques_at: list[list[set[int]]] = [[] for _ in range(size)]
    while queue:
        degree, bus = heapq.heappop(queue)
        around = neighbours[bus]
        if degree != len(around) or not around:
            continue
        clique, neighbours[bus] = around | {bus}, set()
        if not any(clique <= earlier for earlier in cliques_at[bus]):
            cliques.append(clique)
            for other in around:
                cliques_at[other].append(clique)
        for other in around:
            neighbours[other] = (neighbours[other] | around) - {bus, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return [sorted(clique) for clique in cliques]
