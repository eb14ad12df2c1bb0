"""The built-in plugins. They use only `quietmc` and `quietmc.kit`, as any other would."""
