"""Sources, sinks, dead letters and the run loop. Import what you need from its module."""
