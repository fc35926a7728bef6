"""Power flow, reactive limits, sensitivities and continuation."""
