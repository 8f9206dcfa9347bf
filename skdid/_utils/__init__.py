"""Messages, argument checks, types and parallel work."""
