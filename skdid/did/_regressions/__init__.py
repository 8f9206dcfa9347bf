"""Event studies by least squares: the conventional one, and Sun and Abraham's."""
