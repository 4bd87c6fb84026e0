"""Sizes past which input is refused at once. All lie well above real use; docs/recordings.md lists them."""

POINTS_PER_CLOUD = 5_000_000
LASERS_PER_SENSOR = 256
SENSORS = 16
MESSAGE_BYTES = 512 * 2**20
COORDINATE_METRES = 4e7
SPEED_METRES_PER_SECOND = 150.0
IMAGE_CELLS = 400_000_000
GEOTIFF_CELLS_PER_SIDE = 2_000_000
CONFIG_BYTES = 2**20
