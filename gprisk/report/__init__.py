"""Results as text and as JSON. Nothing is imported here, so that the command line starts fast."""
