"""Settings learned in one run, against searches of twenty runs."""
