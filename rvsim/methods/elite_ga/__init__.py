"""`elite-ga`: compensation that rides through any single outage, by a genetic algorithm.

We depart from the paper as follows.

- Eq. 3 pairs generators with generators, by a weight that it does not define. We pair them with
  loads, by √(G·D). Line 1-2 of IEEE 14 then ranks first, as in the paper's figure.
- Eq. 6 peaks at 1 pu, and ours in the middle of the band, so that a band may end at 1.
- An unsolved outage has a finite penalty and not −∞, and an island's supplied part is solved. On
  IEEE 14, 7-8 cuts a bus off, and 1-2 has no solution until something is built.
- Voltage limits (eq. 16) are a price, `breach`, since IEEE 14 breaks them as given. With no such
  term, Gl would buy overvoltage.
- One plan is scored under all outages. The paper searches for each and then votes, but a vote need
  not meet the investment or serve any outage.
- Fitness is scaled by rank, and not linearly (eq. 20).
- The text under eqs. 23 and 24 swaps the best fitness and the individual's. We follow its statement
  that the rates grow with the distance from the best.
"""
