"""The coordinates of the buses, from a GL file. An unreadable one is passed over."""

from contextlib import suppress

from rvsim.inputs.grids.cgmes.topology import Topology

_CONTAINERS = ("ConnectivityNodeContainer", "VoltageLevel", "Substation")  # from the inside out


def coordinates(topology: Topology) -> dict[int, tuple[float, float]]:
    """Return x and y by bus number: those of its substation."""
    model, places, found = topology.model, {}, {}
    for point in model.all("PositionPoint"):
        if location := point.find("Location"):
            with suppress(ValueError):
                place = float(point.text("xPosition")), float(point.text("yPosition"))
                places[location.text("PowerSystemResources")] = place
    for node, number in topology.numbers.items():
        owner = model.objects.get(node)
        for name in _CONTAINERS:
            owner = owner and (owner.find(name) or owner)
        if owner and owner.id in places:
            found[number] = places[owner.id]
    return found
