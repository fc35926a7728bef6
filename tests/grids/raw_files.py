"""A two-bus RAW case in any version, without comments, whose sections a test may replace."""

from rvsim.inputs.grids import read_grid
from tests.grids.cases import saved

_ORDER_30 = """bus load generator branch transformer area two_terminal vsc switched_shunt correction
multi_terminal multi_section zone transfer owner facts"""
_ORDER_35 = """system bus load fixed_shunt generator branch switch transformer area two_terminal vsc
correction multi_terminal multi_section zone transfer owner facts switched_shunt gne induction
substation"""
_SINCE = {"gne": 32, "induction": 33, "system": 34, "switch": 34, "substation": 34}
_CASE = {
    "bus": "1,'A',110,3\n2,'B',110",
    "load": "2,'1',1,1,1,60,40",
    "generator": "1,'1',0,0,999,-999,1.0",
    "branch": "1,2,'1',0.02,0.15",
}


def two_buses(version=33, **sections):
    order = (_ORDER_30 if version <= 30 else _ORDER_35).split()
    assert set(sections) <= set(order)
    texts = [(_CASE | sections).get(name, "") for name in order if _SINCE.get(name, 0) <= version]
    body = "".join(f"{text}\n0\n" if text else "0\n" for text in texts)
    return f"0, 100.0, {version}\nA title\n\n{body}Q\n"


def read_two_buses(folder, version=33, **sections):
    return read_grid(saved(folder, two_buses(version, **sections), "a.raw"))
