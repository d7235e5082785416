"""The parts of `python -m benchmarks`. Each yields rows of measure, figure and target."""
