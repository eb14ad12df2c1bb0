"""The built-in plugins. They use only `quietmc` and `quietmc.kit`, and never each other."""
