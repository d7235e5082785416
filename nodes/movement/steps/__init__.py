"""Finding steps. One search, `stride.find_steps`, serves the cadence and breathing in effort.

A PPG without an accelerometer is another job, that of `nodes.heart.optical.pulse_or_steps`: there
the heart's phase is unknown, so its lines cannot be taken out before the steps are sought.
"""
