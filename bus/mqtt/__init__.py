"""Reaching a broker, and running one."""
