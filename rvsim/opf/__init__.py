"""The one Ipopt model that every method uses."""
