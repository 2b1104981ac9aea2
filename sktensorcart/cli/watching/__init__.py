"""``sktensorcart watch``."""
