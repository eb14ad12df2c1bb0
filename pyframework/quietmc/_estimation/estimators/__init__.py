"""The estimators that every subject shares."""
