"""What the controller knows: observations, forecasts and margins, from which it plans."""
