"""Compiling, caches, devices and threads: every workaround for XLA."""
