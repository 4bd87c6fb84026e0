# One HDL-32E and an odometry topic. The command line takes the same file: --config hdl32e.yaml
# docs/reference.md lists every setting.
/**:
  ros__parameters:
    sensors:
      topics: [velodyne_points]  # PointCloud2 or VelodyneScan. Leave it out to have it found.
      max_range: 30.0            # metres
    # The pose topic is found when there is only one. Otherwise:
    # poses:
    #   topic: ins/odom
    # The mount comes from tf. Without that, give x y z in metres and roll pitch yaw in degrees:
    # mounts:
    #   velodyne: [1.1, 0.0, 1.9, 0.0, 0.0, 0.0]
    global_frame_id: map
    tf_broadcast: true           # the localization node then publishes map to odom
    transform_tolerance: 0.2     # seconds
