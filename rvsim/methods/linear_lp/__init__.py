"""`linear-lp`: successive linear programs, one for each subsystem (Dong and Zhang).

At a solved power flow, with angles held, the program in voltages U, ratios K and sources Q is

    minimise    Cp ΔLoss + Σ Ci ΔQi,  ΔLoss = (∂Loss/∂U) ΔU + (∂Loss/∂K) ΔK
    subject to  (∂Q/∂U) ΔU + (∂Q/∂K) ΔK − ΔQ = 0,  the limits of U, K and Q,  |ΔU|, |ΔK| <= T

The paper has no ratings and no MW controls. Here the branches nearest their ratings and the slack's
MW limits are rows on the controls, whose room is divided among the subsystems. Where generators may
be curtailed, the highest voltages join those rows, since the Q-V equations have no MW in them.

In `refined`:

- The gradient comes from one adjoint solve of the full Jacobian. The paper's raises the loss of
  `ieee118` at peak from 131.7 to 140 MW.
- Each round's equations are shifted to be exact at the whole grid's response to the last round.
  That corrects both the tie-line rule and the held angles.
- It stops when two steps together gain less than 0.1 %, rising to 1 % from 2,500 buses.
- If the limits cannot all be met, ratings give way first, and then the voltage margin. Such an hour
  is solved again with no curtailment, which stands if it costs less and is nearly as feasible.
"""
