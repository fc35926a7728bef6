"""What a run is asked: the study, its load profile, its events and its options. Types only."""
