"""Event studies of treatments that switch off again, or that come in doses."""
