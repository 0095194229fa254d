"""`aoi-gym bench`: the suite as a study, its statistics and its report."""
