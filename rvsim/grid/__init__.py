"""The grid as frozen arrays, its controls and its admittances."""
