"""SpO2 and temperature."""
