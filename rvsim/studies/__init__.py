"""One-off questions about a grid: power flow, load margin, contingencies and siting."""
