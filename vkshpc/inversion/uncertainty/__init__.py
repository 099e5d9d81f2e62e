"""How wrong the potential may be."""
