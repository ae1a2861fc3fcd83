"""The parts of the benchmark. Each module but `timing` has a main()."""
