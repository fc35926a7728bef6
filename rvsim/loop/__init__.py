"""The closed loop: plant, forecaster, ledger and the tick."""
