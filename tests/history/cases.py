"""Invented histories, whose snapshots are solved by a power flow of their own."""

from copy import deepcopy

import numpy as np

from rvsim.inputs.grids.matpower_files import read_m, standard_case
from rvsim.inputs.scenario import study_from


def case(name="case14"):
    read = read_m(standard_case(name))
    return {"baseMVA": 100.0, **{table: read[table].copy() for table in ("bus", "gen", "branch")}}


def solve(given):
    """Return the solved case and its loss, by a dense Newton with one-way reactive limits."""
    solved = deepcopy(given)
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    row, size = {number: k for k, number in enumerate(bus[:, 0])}, len(bus)
    y = np.diag(bus[:, 4] + 1j * bus[:, 5]) / 100
    for f, t, r, x, b, _, _, _, tap, shift, on in branch[:, :11]:
        ratio, series = (tap or 1) * np.exp(1j * np.deg2rad(shift)), 1 / (r + 1j * x)
        near = [(series + 0.5j * b) / abs(ratio) ** 2, -series / ratio.conjugate()]
        y[np.ix_(*[[row[f], row[t]]] * 2)] += on * np.array(
            [near, [-series / ratio, series + 0.5j * b]]
        )
    on = np.flatnonzero(gen[:, 7] > 0)
    at = np.array([row[number] for number in gen[on, 0]])
    load = (bus[:, 2] + 1j * bus[:, 3]) / 100
    wanted, vm, va = -load, np.ones(size), np.zeros(size)
    wanted[at] += gen[on, 1] / 100
    vm[at] = gen[on, 5]
    free, pq = bus[:, 1] != 3, ~np.isin(np.arange(size), at)
    while True:
        for _ in range(8):
            v = vm * np.exp(1j * va)
            s = v * (y @ v).conj()
            part = v[:, None] * (y * v).conj()
            d = np.hstack([1j * (np.diag(s) - part)[:, free], ((np.diag(s) + part) / vm)[:, pq]])
            miss = np.append((wanted - s).real[free], (wanted - s).imag[pq])
            step = np.linalg.solve(np.vstack([d.real[free], d.imag[pq]]), miss)
            va[free] += step[: free.sum()]
            vm[pq] += step[free.sum() :]
        assert np.abs(miss).max() < 1e-10
        gen[on, 1], gen[on, 2] = 100 * (s + load).real[at], 100 * (s + load).imag[at]
        limited = np.clip(gen[on, 2], gen[on, 4], gen[on, 3])
        excess = np.abs(limited - gen[on, 2]) * free[at]
        if excess.max() < 1e-6:
            break
        pq[at[k := excess.argmax()]] = True
        wanted[at[k]] += 1j * limited[k] / 100
    bus[:, 7], bus[:, 8] = vm, np.rad2deg(va)
    return solved, float(100 * s.real.sum() - bus[:, 4] @ vm**2)


def write(path, solved):
    lines = ["function mpc = snapshot", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for table in ("bus", "gen", "branch"):
        rows = (" ".join(map(repr, row)) + ";" for row in solved[table].tolist())
        lines += [f"mpc.{table} = [", *rows, "];"]
    path.parent.mkdir(exist_ok=True, parents=True)
    path.write_text("\n".join(lines))


def snapshots(folder, names, change=lambda k, own: None, name="case14"):
    """Write a solved snapshot for each name, each with its own loads. Return their losses."""
    rng, losses, base = np.random.default_rng(1), [], case(name)
    for k, file in enumerate(names):
        own = deepcopy(base)
        level = 0.8 + 0.1 * np.sin(k / 2)
        own["bus"][:, 2:4] *= level * rng.uniform(0.95, 1.05, (len(own["bus"]), 2))
        own["gen"][:, 1] *= level
        change(k, own)
        solved, loss_mw = solve(own)
        write(folder / "day" / file, solved)
        losses.append(loss_mw)
    return losses


def history_study(folder, source="matpower:case14", history=None, **tables):
    history = history or {"snapshots": "day/*.m"}
    return study_from({"grid": {"source": source}, "history": history} | tables, folder=folder)
