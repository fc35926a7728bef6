"""The operator's prices, and the same prices as weights for the solvers."""

from dataclasses import dataclass, field

from rvsim.arrays import Floats
from rvsim.grid.model import Grid

ASSUMED_PRICES = {"loss_per_mwh": 60, "move": 2}  # those that `init` writes
ASSUMED_LOSS_PER_MWH = ASSUMED_PRICES["loss_per_mwh"]
# With no price on it, the loss still chooses among settings that cost the same.
_UNPRICED_LOSS_WEIGHT = 1e-3
# The most that a move may weigh, in hours of the grid's demand, and the voltage term's steepest
# slope at 0.05 pu from the target, in demands for each pu. The solvers' penalties are above both.
_MOVE_DEMAND_HOURS, _VOLTAGE_SLOPE_DEMANDS = 0.01, 1.0


@dataclass(frozen=True)
class Objective:
    """Prices in money, as `[objective]` gives them. None is negative."""

    loss_per_mwh: float = 0.0
    move: float = 0.0  # for each unit of budget that a device spends
    load_per_mwh: float = 0.0  # for what the voltage-dependent part of the loads draws
    voltage_target_pu: float = 1.0
    voltage_per_pu2: float = 0.0  # for each bus and hour, times the squared distance to the target
    curtailment_per_mwh: float = 0.0
    collapse_per_mwh: float = 0.0  # for all that flows in an hour with no solution
    move_prices: dict[str, float] = field(default_factory=dict)  # by device id, in place of `move`
    set_point: float = 0.0  # for each order: a change of one `vm` or `q` control
    currency: str = ""  # a label for the outputs
    assumed: tuple[str, ...] = ()  # the prices that are rvsim's guess, not the user's


@dataclass(frozen=True, eq=False)
class Weights:
    """An objective in MW-equivalents. The defaults are least loss, with free moves.

    No energy weighs more than 1, so a penalty that outweighs the loss outweighs every price.
    """

    move_mwh: Floats  # by device, for each unit of budget
    loss: float = 1.0  # above 0
    load: float = 0.0
    curtailment: float = 0.0
    voltage_mw_per_pu2: float = 0.0
    voltage_target_pu: float = 1.0
    money_per_mwh: float = 1.0  # what one MWh-equivalent costs
    order_mwh: float = 0.0  # for each change of a set point

    @property
    def only_loss(self) -> bool:
        """Whether an hour's state is judged by its loss alone. Moves may still have a price."""
        return not (self.load or self.curtailment or self.voltage_mw_per_pu2)


def weights_of(objective: Objective, move_prices: Floats, grid: Grid) -> Weights:
    demand_mva = float(abs(grid.loads.s_mva) @ grid.loads.in_service) or grid.base_mva
    voltage_slope = 2 * 0.05 * objective.voltage_per_pu2 * len(grid.buses)
    money_per_mwh = max(
        objective.loss_per_mwh,
        objective.load_per_mwh,
        objective.curtailment_per_mwh,
        voltage_slope / (_VOLTAGE_SLOPE_DEMANDS * demand_mva),
        float(move_prices.max(initial=0)) / (_MOVE_DEMAND_HOURS * demand_mva),
    )
    money_per_mwh = money_per_mwh or objective.set_point / (_MOVE_DEMAND_HOURS * demand_mva)
    if not money_per_mwh:
        return Weights(move_prices)
    return Weights(
        move_prices / money_per_mwh,
        objective.loss_per_mwh / money_per_mwh or _UNPRICED_LOSS_WEIGHT,
        objective.load_per_mwh / money_per_mwh,
        objective.curtailment_per_mwh / money_per_mwh,
        objective.voltage_per_pu2 / money_per_mwh,
        objective.voltage_target_pu,
        money_per_mwh,
        objective.set_point / money_per_mwh,
    )
