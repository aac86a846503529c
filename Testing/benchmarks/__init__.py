"""What docs/benchmarks.md reports. Run with `make benchmark` on an idle machine."""
