"""From a short probe of messages to a vehicle: its sensors, mounts, clocks and source of motion."""
