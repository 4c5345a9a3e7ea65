"""Arrow tables as checked updates."""
