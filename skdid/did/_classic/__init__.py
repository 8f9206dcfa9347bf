"""Double and triple differences."""
