"""Measures Slotwise beside its peers."""
