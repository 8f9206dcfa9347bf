"""The containers in which data arrives, behind one view of their columns."""
