"""A small invented feeder, and OpenDSS itself run on the same file as the reference."""

import numpy as np

from rvsim.flow.feeder.circuit import library

CIRCUIT = """\
Clear
New Circuit.Village basekv=12.47 pu=1.01 bus1=Sub mvasc3=300 mvasc1=280
New Linecode.OH nphases=3 units=km normamps=300
~ rmatrix=[0.42 | 0.11 0.43 | 0.10 0.12 0.41] xmatrix=[0.80 | 0.35 0.79 | 0.31 0.33 0.81]
New Line.Head bus1=Sub bus2=Mill linecode=OH length=2.5 units=km
New Transformer.RegA phases=1 buses=[Mill.1 Out.1] kvs=[7.2 7.2] kvas=[2500 2500] xhl=(1 100 /)
~ %loadloss=0.01
New Transformer.RegB like=RegA buses=[Mill.2 Out.2]
New Transformer.RegC like=RegA buses=[Mill.3 Out.3]
New RegControl.CA transformer=RegA winding=2 vreg=122 band=2 ptratio=60 ctprim=200 r=2 x=3
New RegControl.CB like=CA transformer=RegB
New RegControl.CC like=CA transformer=RegC
New Line.Trunk bus1=Out bus2=Green linecode=OH length=4 units=km
New Line.Spur phases=1 bus1=Green.2 bus2=Farm.2 r1=0.9 x1=0.6 r0=0.9 x0=0.6 length=2 units=km
New Transformer.Pole phases=1 windings=3 buses=[Farm.2 Barn.1.0 Barn.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[100 100 100] %rs=[0.5 1 1] xhl=2 xht=2 xlt=1.4
New Load.Mill bus1=Mill kv=12.47 kw=600 kvar=300 conn=delta
New Load.Hall bus1=Green kv=12.47 kw=900 kvar=500 conn=delta model=2
New Load.GA bus1=Green.1 phases=1 kv=7.2 kw=620 pf=0.9
New Load.GB bus1=Green.2 phases=1 kv=7.2 kw=180 pf=0.92 model=5
New Load.GC bus1=Green.3 phases=1 kv=7.2 kw=400 pf=0.9
New Load.Barn bus1=Barn.1.2 phases=2 kv=0.208 kw=40 pf=0.97
New Capacitor.Bank bus1=Green kv=12.47 numsteps=2 kvar=[300 450] states=[0 0]
New CapControl.Bank capacitor=Bank element=Line.Trunk type=kvar onsetting=500 offsetting=-150
"""
UPLOAD = '[grid]\nsource = "model/village.dss"\n[load]\nfactors = [1, 0.8]\n'
BASES = "Set VoltageBases=[12.47 0.208]\nCalcV\n"
DAY = [round(0.62 + 0.38 * np.sin(hour / 3.9 - 2), 3) for hour in range(24)]
SUN = [round(max(np.sin((hour - 5) * np.pi / 14), 0), 3) for hour in range(24)]
SHAPES = f"""\
New Loadshape.Homes npts=24 interval=1 mult={[float(x) for x in DAY]}
New Loadshape.Shifts npts=4 interval=6 mult=[0.2 1 0.8 0.3]
BatchEdit Load..* daily=Homes
Load.Hall.daily=Shifts
"""
PV = f"""\
New Loadshape.Sun npts=24 interval=1 mult={[float(x) for x in SUN]}
New XYCurve.Eff npts=3 xarray=[0.1 0.5 1] yarray=[0.9 0.96 0.97]
New PVSystem.Field bus1=Green kv=12.47 pmpp=1500 kva=1700 effcurve=Eff daily=Sun
"""
TIGHT = "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6"
VOLT_VAR = f"""\
New XYCurve.VV npts=6 xarray=[0.5 0.95 0.99 1.0 1.05 1.5] yarray=[0.6 0.6 0 0 -0.6 -0.6]
New InvControl.VV mode=VOLTVAR vvc_curve1=VV deltaq_factor=0.3 {TIGHT}
"""


def written(folder, more="", name="village.dss"):
    (folder / name).write_text(CIRCUIT + more + BASES)
    return folder / name


def scenario(path, **tables):
    return tables | {"grid": {"source": str(path), **tables.get("grid", {})}}


def opendss(path, *commands):
    """Return a new engine that has read the file itself, run the commands and solved."""
    dss = library().NewContext()
    tight = "set maxiterations=200 maxcontroliter=2000 tolerance=1e-9"
    dss([f'redirect "{path}"', tight, *commands, "solve"])
    assert dss.Solution.Converged()
    return dss


def voltages(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def loss_mw(dss):
    return dss.Circuit.Losses()[0] / 1e6


def uploaded(path):
    """Return the files that go with the scenario `UPLOAD`."""
    return {"model/village.dss": path.read_bytes()}
