"""The sections of a RAW file and the fields of each line, by version, with PSS/E's defaults.

A layout lists fields in order as `NAME=default`. The default's spelling gives the type: `1` is a
whole number, `1.0` a real one, and nothing is text. `nan` stands for a default that depends on
other data. A bare name must be given, and `-N` skips N fields that are not used.
"""

import math
from functools import cache

VERSIONS = range(29, 36)
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4  # a bus's IDE
Field = tuple[int, str, str | int | float | None]  # column, name, default (None: required)

_RATINGS = {29: "RATE=0.0 -2", 34: "RATE=0.0 -11"}
_TAP = "RMA=nan RMI=nan VMA=1.1 VMI=0.9 NTP=33 TAB=0 CR=0.0 CX=0.0"
_UNIT = "I ID= PG=0.0 QG=0.0 QT=9999.0 QB=-9999.0 VS=1.0 IREG=0"
_MACHINE = "MBASE=nan -5 STAT=1 RMPCT=100.0 PT=9999.0 PB=-9999.0"
_LINE_SHUNTS = "GI=0.0 BI=0.0 GJ=0.0 BJ=0.0 STAT=1"
_BAND = "VSWHI=1.0 VSWLO=1.0 SWREG=0"
_BLOCKS = " ".join(f"N{k}=0 B{k}=0.0" for k in range(1, 9))
_BLOCKS_35 = " ".join(f"S{k}=1 N{k}=0 B{k}=0.0" for k in range(1, 9))
_CONVERTER = "I=0 NB=0 ANMX=0.0 ANMN=0.0 RC=0.0 XC=0.0 EBAS=0.0 TR=1.0 TAP=1.0"
_VSC = """I=0 TYPE=1 MODE=1 DCSET=0.0 ACSET=1.0 ALOSS=0.0 BLOSS=0.0 MINLOSS=0.0 SMAX=0.0 IMAX=0.0 -1
MAXQ=9999.0 MINQ=-9999.0 REMOT=0"""
_FACTS = "NAME= I=0 J=0 MODE=1 -2 VSET=1.0 SHMX=9999.0"
_LOAD = "I ID= STAT=1 -2 PL=0.0 QL=0.0 IP=0.0 IQ=0.0 YP=0.0 YQ=0.0"

# Each layout holds from its version until the next one listed.
_LAYOUTS: dict[str, dict[int, str]] = {
    "bus": {
        29: "I NAME= BASKV=0.0 IDE=1 GL=0.0 BL=0.0 AREA=1 ZONE=1 VM=1.0 VA=0.0",
        31: "I NAME= BASKV=0.0 IDE=1 AREA=1 ZONE=1 -1 VM=1.0 VA=0.0 NVHI=1.1 NVLO=0.9",
    },
    "load": {29: _LOAD, 34: f"{_LOAD} -3 DGENP=0.0 DGENQ=0.0 DGENF=0"},
    "fixed shunt": {29: "I ID= STAT=1 GL=0.0 BL=0.0"},
    "generator": {
        29: f"{_UNIT} {_MACHINE} -8 WMOD=0 WPF=1.0",
        35: f"{_UNIT} NREG=0 {_MACHINE} -9 WMOD=0 WPF=1.0",
    },
    "branch": {
        29: f"I J CKT= R=0.0 X=nan B=0.0 {_RATINGS[29]} {_LINE_SHUNTS}",
        34: f"I J CKT= R=0.0 X=nan B=0.0 NAME= {_RATINGS[34]} {_LINE_SHUNTS}",
    },
    "switching device": {29: f"I J CKT= X=0.0001 {_RATINGS[34]} STAT=1 -3 NAME="},
    "transformer": {29: "I J K=0 CKT= CW=1 CZ=1 CM=1 MAG1=0.0 MAG2=0.0 -1 NAME= STAT=1 -9 ZCOD=0"},
    "impedances": {
        29: " ".join(f"R{pair}=0.0 X{pair}=nan SBASE{pair}=nan" for pair in ("1-2", "2-3", "3-1"))
        + " VMSTAR=1.0 ANSTAR=0.0"
    },
    "winding": {
        29: f"WINDV=nan NOMV=0.0 ANG=0.0 {_RATINGS[29]} COD=0 CONT=0 {_TAP}",
        34: f"WINDV=nan NOMV=0.0 ANG=0.0 {_RATINGS[34]} COD=0 CONT=0 {_TAP}",
        35: f"WINDV=nan NOMV=0.0 ANG=0.0 {_RATINGS[34]} COD=0 CONT=0 NODE=0 {_TAP}",
    },
    "two-terminal DC": {29: "NAME= MDC=0 RDC=0.0 SETVL=0.0 VSCHD=0.0 -1 RCOMP=0.0"},
    "converter": {29: f"{_CONVERTER} -7 XCAP=0.0", 35: f"{_CONVERTER} -8 XCAP=0.0"},
    "VSC DC": {29: "NAME= MDC=1 RDC=0.0"},
    "VSC converter": {29: f"{_VSC} RMPCT=100.0", 35: f"{_VSC} NREG=0 RMPCT=100.0"},
    "impedance correction": {29: "I"},
    "multi-terminal DC": {29: "NAME= NCONV=0 NDCBS=0 NDCLN=0 MDC=0"},
    "FACTS": {
        29: f"{_FACTS} -11 REMOT=0",
        30: f"{_FACTS} -6 RMPCT=100.0 -4 REMOT=0",
        35: f"{_FACTS} -6 RMPCT=100.0 -4 REMOT=0 NREG=0",
    },
    "switched shunt": {
        29: f"I MODSW=1 {_BAND} -1 BINIT=0.0 {_BLOCKS}",
        30: f"I MODSW=1 {_BAND} RMPCT=100.0 -1 BINIT=0.0 {_BLOCKS}",
        32: f"I MODSW=1 ADJM=0 STAT=1 {_BAND} RMPCT=100.0 -1 BINIT=0.0 {_BLOCKS}",
        35: f"I ID= MODSW=1 ADJM=0 STAT=1 {_BAND} NREG=0 RMPCT=100.0 -1 BINIT=0.0 {_BLOCKS_35}",
    },
    "GNE": {29: "NAME= -1 NTERM=1"},
    "induction machine": {29: "I=0 ID= STAT=1"},
    "node": {29: "NI NAME= I STATUS=1"},
    "station switch": {29: "NI NJ -1 NAME= -1 STATUS=1 -1 X=0.0001 RATE=0.0"},
    "terminal": {29: "I NI TYPE="},
}


@cache
def layout(kind: str, version: int) -> tuple[Field, ...]:
    """The fields that are read from a line of this kind: none, for areas, zones and owners."""
    layouts = _LAYOUTS.get(kind, {29: ""})
    fields: list[Field] = []
    column = 0
    for word in layouts[max(since for since in layouts if since <= version)].split():
        name, has_default, text = word.partition("=")
        if name.startswith("-"):
            column -= int(name)
            continue
        number = math.nan if not text else int(text) if text.isdecimal() else float(text)
        fields.append((column, name, (number if text else "") if has_default else None))
        column += 1
    return tuple(fields)


def sections(version: int) -> list[str]:
    """The sections in the order that a file of this version has them."""
    shunts, old = ["switched shunt"], version <= 30
    return [
        *("bus", "load", *["fixed shunt"] * (not old), "generator", "branch"),
        *["switching device"] * (version >= 34),
        *("transformer", "area", "two-terminal DC", "VSC DC", *shunts * old),
        *("impedance correction", "multi-terminal DC", "multi-section line", "zone"),
        *("inter-area transfer", "owner", "FACTS"),
        *[*shunts, "GNE", "induction machine", "substation"] * (not old),
    ]
