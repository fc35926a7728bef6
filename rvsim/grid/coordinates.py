"""Where to draw each bus: at the file's coordinates, or else by a layout that never varies.

Coordinates come from pandapower's and SimBench's geodata, RAW substations, CGMES GL files and
OpenDSS `Buscoords`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.model import Grid

_FEWEST_PIVOTS, _PIVOT_PAIRS = 16, 40_000
_ROUNDS = 60
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_ISLAND_GAP = 1.5  # in branch lengths


def bus_sites(grid: Grid) -> Ints:
    """Return the dot that stands for each bus, from 0. A feeder's phase nodes share their bus's."""
    if grid.feeder is None:
        return np.arange(len(grid.buses))
    sites = {name: k for k, name in enumerate(dict.fromkeys(grid.buses.name))}
    return np.array([sites[name] for name in grid.buses.name])


def bus_coordinates(grid: Grid) -> Complexes:
    """Return x + jy for each bus. y points north, and a branch is 1 long on average."""
    site = bus_sites(grid)
    size, near, far = site.max() + 1, site[grid.branches.from_bus], site[grid.branches.to_bus]
    near, far = near[near != far], far[near != far]
    graph = sparse.csr_array((np.ones(len(near)), (near, far)), (size, size))
    graph = (graph + graph.T).sign()
    places = _stated(grid, site)
    places = _laid_out(graph) if places is None else _completed(graph, places)
    lengths = np.abs(places[near] - places[far])
    lengths = lengths[lengths > 1e-6 * np.abs(places - places.mean()).max()]
    return _spread((places - places.mean()) / (lengths.mean() if len(lengths) else 1))[site]


def _stated(grid: Grid, site: Ints) -> Complexes | None:
    """Return the file's coordinates by site, NaN where missing, or None if it has too few."""
    places = np.full(site.max() + 1, np.nan, complex)
    for number, (x, y) in sorted(grid.coordinates.items(), reverse=True):
        if number in grid.bus_index and abs(x) < 1e12 and abs(y) < 1e12:
            places[site[grid.bus_index[number]]] = complex(x, y)
    if (places == 0).sum() > 1:  # tools write 0, 0 for "not known"
        places[places == 0] = np.nan
    known = places[~np.isnan(places)]
    if 2 * len(known) < len(np.unique(site[~grid.buses.auxiliary])) or len(np.unique(known)) < 2:
        return None
    latitude = known.imag.mean()
    in_degrees = np.abs(known.real).max() <= 180 and np.abs(known.imag).max() <= 90
    if in_degrees and np.ptp(known.imag) < abs(latitude):
        places.real *= np.cos(np.radians(latitude))
    return places - np.nanmean(places)


def _completed(graph: sparse.csr_array, places: Complexes) -> Complexes:
    """Put each bus that has no place at the mean of its neighbours."""
    missing, places = np.flatnonzero(np.isnan(places)), np.nan_to_num(places)
    if len(missing):
        pull = sparse.diags_array(graph.sum(axis=1) + 1e-9).tocsr() - graph
        solve = splu(pull[missing][:, missing].astype(complex).tocsc()).solve
        places[missing] = solve(graph[missing] @ places)
    return places


def _spread(places: Complexes) -> Complexes:
    """Move apart the buses that share a place, as those of one substation do."""
    _, spot = np.unique(np.round(places * 20), return_inverse=True)
    order = np.argsort(spot, kind="stable")
    rank = np.empty(len(spot))
    rank[order] = np.arange(len(spot)) - np.searchsorted(spot[order], spot[order])
    return places + 0.45 * np.sqrt(rank) * np.exp(1j * _GOLDEN_ANGLE * rank)


def _laid_out(graph: sparse.csr_array) -> Complexes:
    """Lay out each island, and set the islands in rows, the largest first."""
    _, island = csgraph.connected_components(graph)
    members: list[Ints] = np.split(np.argsort(island, kind="stable"), np.bincount(island).cumsum())
    places, corner, row_height, width = np.zeros(len(island), complex), 0j, 0.0, 0.0
    for buses in sorted(members[:-1], key=len, reverse=True):
        own = (
            _stress_layout(graph[buses][:, buses]) if len(buses) > 2 else np.arange(len(buses)) + 0j
        )
        own = own - complex(own.real.min(), own.imag.max())
        width = max(width, own.real.max(), 2 * np.sqrt(len(island)))
        if corner.real + own.real.max() > width:
            corner, row_height = complex(0, corner.imag - row_height - _ISLAND_GAP), 0.0
        places[buses] = corner + own
        corner += own.real.max() + _ISLAND_GAP
        row_height = max(row_height, -own.imag.min())
    return places


def _stress_layout(graph: sparse.csr_array) -> Complexes:
    """Place a connected graph so that distances on the page match those along its branches.

    This is Kamada and Kawai's stress, kept to near pairs and to each bus's distance from a few
    pivots so that its cost is linear. It is minimised by majorisation.
    """
    size, degree, edges = graph.shape[0], graph.sum(axis=1), graph.tocoo()
    # Long branches between hubs leave each of them room for its leaves.
    stretch = np.minimum(degree[edges.row], degree[edges.col]) ** 0.7
    lengths = sparse.csr_array((stretch / np.median(stretch), (edges.row, edges.col)))
    pivots, distances = _pivots(lengths, min(size, max(_FEWEST_PIVOTS, _PIVOT_PAIRS // size)))
    by_two = (lengths @ graph + graph @ lengths).multiply((graph @ graph).power(-1.0))
    pairs = sparse.triu(lengths + by_two - by_two.multiply(graph), 1).tocoo()
    signs, pair = np.repeat([1.0, -1.0], pairs.nnz), np.tile(np.arange(pairs.nnz), 2)
    difference = sparse.csr_array((signs, (pair, np.append(pairs.row, pairs.col))))
    weights = 1 / np.where(distances > 0, distances, np.inf) ** 2
    stiffness = difference.T @ sparse.diags_array(pairs.data**-2) @ difference
    solve = splu((stiffness + sparse.diags_array(weights.sum(axis=0))).tocsc()).solve
    places, reach = _scaled(distances[:_FEWEST_PIVOTS]), weights * distances
    for _ in range(_ROUNDS):
        pull = difference.T @ (_unit(difference @ places) / pairs.data) + places[pivots] @ weights
        pull += (reach * _unit(places - places[pivots, None])).sum(axis=0)
        places = solve(np.column_stack([pull.real, pull.imag])) @ [1, 1j]
    places -= places.mean()
    return places * np.exp(-0.5j * np.angle((places**2).sum()))  # its long axis lies level


def _pivots(lengths: sparse.csr_array, count: int) -> tuple[list[int], Floats]:
    """Return buses that are far from one another, and the distance from each to every bus."""
    pivots, rows, nearest = [0], [], np.full(lengths.shape[0], np.inf)
    for _ in range(count):
        rows.append(csgraph.dijkstra(lengths, indices=pivots[-1]))
        pivots.append(int(np.minimum(nearest, rows[-1], out=nearest).argmax()))
    return pivots[:-1], np.array(rows)


def _scaled(distances: Floats) -> Complexes:
    """Return a first placement, by classical scaling of the distances from the pivots."""
    squares = distances**2 - (distances**2).mean(axis=0)
    _, scales, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    x, y = axes[:2] * np.copysign(scales[:2] ** 0.5, axes[:2, 0])[:, None]
    nudge = 0.3 * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(x)))  # or twins would never part
    return (x + 1j * y) * distances.max() / np.ptp(x) + nudge


def _unit(vectors: Complexes) -> Complexes:
    return vectors * (1 / (np.abs(vectors) + 1e-12))
