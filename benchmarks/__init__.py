"""Benchmarks of jaxspec against its peers. Run ``python -m benchmarks --help``."""
