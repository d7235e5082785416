"""SpO2, temperature, movement and falls, and the alerts on all vital signs."""
