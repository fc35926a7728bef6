"""The reader of CGMES 2.4.15 and 3.0 models.

- Topological nodes or, with no TP, connectivity nodes are buses, in file order with boundary nodes
  last. Closed switches join them, and a switch that SSH opens splits them, whatever TP says. Their
  limits are the tightest of their voltage levels' and `VoltageLimit`s.
- `ACLineSegment`, `SeriesCompensator`, `EquivalentBranch` and `PowerTransformer` are branches. An
  `EquivalentBranch` between levels has its ohms at its own base voltage. `phaseAngleClock` is not
  applied.
- Each end's rating is its lowest permanent limit (PATL), or else its lowest temporary one, or else
  `ratedS`. MW count as MVA. A current on a whole transformer is its high side's. A closed switch
  with a limit is a tie.
- A `RatioTapChanger`, with or without a table, is a device. Linear, symmetrical, asymmetrical and
  tabular phase shifters have the ratio, angle and reactance of their step.
- Linear and nonlinear shunt compensators are devices, which start off if disconnected or behind an
  open breaker.
- `SynchronousMachine`, `ExternalNetworkInjection`, `PowerElectronicsConnection` and `EnergySource`
  are generators, which hold the bus of their voltage control and share it by `qPercent`. A
  capability curve replaces `minQ` and `maxQ`. Limits of 0 on a regulating unit count as none.
  External networks that share the highest `referencePriority` are all slacks.
- A `StaticVarCompensator` is an SVC, unlimited where a rating is 0, or a fixed shunt if it holds no
  voltage.
- Consumers, `StationSupply` and `AsynchronousMachine` are loads, with their
  `LoadResponseCharacteristic`. An `SvInjection` is power into its bus.
- An `EquivalentInjection` is a load or a held generator, and is left out where two models meet. An
  `EquivalentShunt` is a shunt.
- A `CsConverter` or `VsConverter` is a generator at its targets, or holds its `PccTerminal`'s
  voltage. The one that holds the DC voltage gets the MW that the other ends and the losses leave.
- An enabled voltage control's band is its `targetValue` ± half its `targetDeadband`.

Without the boundary set, a node takes the base voltage of its line, if that is given. A node that
no file has passes only as a boundary node, with an `EquivalentInjection`. Any other reference that
leads nowhere is refused, as is a needed value that is missing or malformed. So is a file with a
DOCTYPE, so that no entity is ever expanded.

The conversion is our own. pandapower 3.5's importer makes a fixed shunt of an SVC, drops remote
regulation, load response and a line's negative sign, and gave no solvable net for any of 14 models
exported by PowSyBl. powerio drops tap changers' steps.
"""
