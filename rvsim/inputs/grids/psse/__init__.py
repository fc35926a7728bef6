"""The reader of PSS/E RAW files, versions 29 to 35.

Fields are parted by commas or blanks. A file may end with `Q` after any record, or without it once
its switched shunts are complete. If the first line gives no version, the records decide, with a
note. RAW is parsed here because the libraries that we tried lose defaults, block statuses or
versions before 32.

- A winding with `COD` ±1 or ±2 is a tap changer of `NTP` positions from `RMI` to `RMA`. With `CW`
  2, a range near 1 is taken as pu. An impedance correction table applies at the file's position.
- A switched shunt's blocks switch in the order given or, with `ADJM` 1, in any combination. Blocks
  that are off do not count.
- A continuous shunt (`MODSW` 2) is an SVC over the range of its blocks. Its set point is the file's
  voltage, or the nearer end of its band.
- A FACTS device with no series element is a STATCOM of `SHMX`, which holds `VSET`.
- A generator with `IREG` holds that bus, and shares it with other plants by `RMPCT`. One at a load
  bus (`IDE` 1) is left out.
- A machine with `WMOD` 1 to 3 is wind. It is limited by its power factor `WPF` with `WMOD` 2, fixed
  at it with 3, and fixed at `QG` with 4.
- Distributed generation in a load record is taken off that load.
- The first rating limits the MVA, or the current if `XFRRAT` or `NXFRAT` says so.
- A switching device is a branch of its own reactance, by default 0.0001 pu.
- In substation data, from version 34, open switches split a bus, and its largest section keeps the
  number. A branch with one open end stays energised, and other equipment that is cut off is out of
  service. A closed switch with a rating is a branch.
"""
