"""What could the test see? Power by formula, by simulation, and solved for."""
