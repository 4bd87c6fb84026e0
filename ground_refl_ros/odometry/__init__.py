"""The motion of a vehicle from its LiDAR, aided by whatever else it has."""
