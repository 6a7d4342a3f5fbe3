"""The four interfaces, the values that they exchange, the registry and the errors."""
