"""The commands, options, classes and properties that a script may use. All else is refused."""

import json
from functools import cache
from typing import NamedTuple

from rvsim.flow.feeder.circuit import library


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change the circuit in memory, and nothing else.
PASSED_COMMANDS = _words("""
    open close enable disable calcvoltagebases setkvbase makebuslist reprocessbuses buildy
    setloadandgenkv""")
# These only show, save or check results, so the circuit is the same without them.
IDLE_COMMANDS = _words("""
    show plot export save dump summary visualize help ? get about panel reset sample init totals
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses
    puvoltages totalpowers varvalues varnames classes zsc zsc10 zsc012 zscrefresh ysc nodelist
    nodediff vdiff interpolate rotate addbusmarker clearbusmarkers closedi di_plot comparecases
    yearlycurves top fileedit formedit uuids giscoords relcalc cleanup finishtimestep wait quit
    exportoverloads exportvviolations calcincmatrix calcincmatrix_o calclaplacian""")
PASSED_OPTIONS = _words("""
    voltagebases defaultbasefrequency basefrequency frequency earthmodel loadmult genmult
    controlmode loadmodel cktmodel allocationfactors cfactors %normal longlinecorrection""")
PASSED_CLASSES = _words("""
    linecode linegeometry linespacing wiredata cndata tsdata xfmrcode loadshape tshape xycurve
    growthshape priceshape tcc_curve vsource isource line transformer autotrans reactor capacitor
    fault load generator pvsystem storage regcontrol capcontrol invcontrol expcontrol swtcontrol
    storagecontroller gendispatcher fuse recloser relay""")
IDLE_CLASSES = _words("monitor energymeter sensor spectrum dynamicexp")
IDLE_PROPERTIES = _words("spectrum dynamiceq dynout debugtrace eventlog memorymapping wdgcurrents")
# Sizes, for which OpenDSS sets memory aside at once.
LARGEST = dict.fromkeys(_words("phases nphases nconds windings numsteps seasons shots"), 100)
LARGEST["npts"] = 2_000_000

# Numbers, choices, buses and the names of other elements, by the start of the library's own type.
_DATA_TYPES = (
    *("Double", "Integer", "Complex", "Mapped", "Bus", "DSSObjectReference"),
    *("MakeLike", "Enabled", "StringList", "Deprecated"),
)
# Switches, actions and free text can do anything, so each is named.
_PASSED_PROPERTIES = _words("""
    bank bus vbus subname kron reset refuel balanced cogen doc_p1blocking distreverse forceon
    inversetime limitcurrent lock pfpriority parallel reduce revneutral reversible safemode sub
    switch temporary useactual usefuel varfollowinverter voltoverride wattpriority xrconst""")


class Vocabulary(NamedTuple):
    """OpenDSS's own names in its own order, which decides what a short form stands for."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: dict[str, tuple[str, ...]]  # by class
    harmless: frozenset[tuple[str, str]]  # classes with their properties


@cache
def vocabulary() -> Vocabulary:
    dss = library()
    names = dss.Executive
    schema = json.loads(dss.dss_ffi.string(dss.dss_lib.DSS_ExtractSchema(dss.dss_ffi.NULL, False)))
    types = {
        kind["name"].lower(): {one["name"].lower(): one["type"] for one in kind["properties"]}
        for kind in schema["classes"]
    }
    return Vocabulary(
        tuple(names.Command(k + 1).lower() for k in range(names.NumCommands())),
        tuple(names.Option(k + 1).lower() for k in range(names.NumOptions())),
        {kind: tuple(properties) for kind, properties in types.items()},
        frozenset(
            (kind, name)
            for kind in PASSED_CLASSES
            for name, held in types[kind].items()
            if held.startswith(_DATA_TYPES) or name in _PASSED_PROPERTIES
        ),
    )
