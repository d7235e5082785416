"""How the gateways and the recording are doing."""
