"""Methods for deterministic losses: the published ones, and the default that tunes itself."""
