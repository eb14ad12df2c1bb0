"""The version. Every release has its own, as a checkpoint's check of its program relies on that."""

__version__ = "0.3.0"
