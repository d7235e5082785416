"""The rules of the alerts, what they watch, and the node that raises them."""
