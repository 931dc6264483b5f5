"""What every request passes through, whatever its route: limits, keys, a pool, an envelope."""
