"""Running a study, storing it and showing it."""
