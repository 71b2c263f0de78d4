"""Measures find_label_errors. Run `python -m benchmarks cleaning --help`."""
