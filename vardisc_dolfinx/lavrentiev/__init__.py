"""The state constraint lower ≤ epsilon u + y ≤ upper, solved as a box constraint on that sum."""
