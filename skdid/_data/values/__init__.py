"""The rules by which one column's values become numbers, labels or periods."""
