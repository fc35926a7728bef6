"""`elite-ga`: compensation that rides through any single outage, by a genetic algorithm."""
