"""pandapower networks, read from their tables with the equipment models that `runpp` uses.

- `line`, `trafo`, `trafo3w` and `impedance` are branches. Lines and each winding are rated by
  current, times `df` and `max_loading_percent`. An impedance has no rating.
- A closed `switch` between buses merges them, and a load step or an injection at one acts on the
  whole. A branch with one open end stays energised. `in_ka` limits that branch end, and makes a tie
  of a switch between buses.
- `ext_grid` and `gen` are slacks and regulating generators. `min_vm_pu` and `max_vm_pu` narrow the
  bus's limits. A capability curve replaces the reactive limits, and follows the MW.
  `distributed_slack` and `slack_weight` give a shared slack.
- `sgen` and `storage` have fixed MW and Mvar. Wherever reactive limits hold, an `sgen` is clipped
  to its own, as by `enforce_q_lims`. A store with a `max_e_mwh` keeps its MW when active power is
  free.
- `svc` is an SVC, limited by its firing angles, or a fixed shunt if it is not `controllable`. `ssc`
  is a STATCOM.
- `load` and `motor` are loads, each with its own dependence on voltage. `asymmetric_load` and
  `asymmetric_sgen` have their phases added up.
- `shunt` is a device if `max_step` is above 1, or if its one step is off. Otherwise it is fixed.
- `ward` is a load and a shunt. `xward` adds a source, `BUS-xward`, whose voltage no method can
  move.
- `dcline` is a regulating generator at each end.
- Tap and shunt controllers give bands. A station controller in `V_ctrl` makes its units hold its
  bus, in its shares and with no droop, but for those whose `output_element_in_service` is false.

A tap changer is a device if it changes only the ratio, between `tap_min` and `tap_max`. A
characteristic table gives a tap changer or shunt its own values, even or not, while the impedance
stays that of the file's position.

Of `user_pf_options`, `trafo_model`, `trafo_loading`, `trafo3w_losses`, `calculate_voltage_angles`,
`voltage_depend_loads`, `consider_line_temperature`, `neglect_open_switch_branches` and
`switch_rx_ratio` hold. The Kerber networks draw cables at random, so their seed is fixed.
"""
