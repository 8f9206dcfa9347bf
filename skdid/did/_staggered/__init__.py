"""What the estimators for staggered treatment share."""
