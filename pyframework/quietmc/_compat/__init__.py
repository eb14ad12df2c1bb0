"""Released names whose work the plugins now do."""
