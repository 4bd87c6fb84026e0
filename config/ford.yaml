# The Ford Multi-AV Seasonal data set: ROS 1 bags of raw packets, with poses in north-east-down.
#   ground-refl map Log1.bag --out MAP --config ford.yaml
/**:
  ros__parameters:
    sensors:
      # The four /lidar_*_scan topics are found by their type.
      model: HDL32E
      # Each vehicle has its own calibration download. Unpack it in the working folder or, offline, beside the bag.
      mount_files: ["lidar*_body.yaml", "*/lidar*_body.yaml"]
    poses:
      topic: /pose_ground_truth  # To localize, use /pose_raw.
      world: ned
      body: frd
    base_frame_id: body
    global_frame_id: map_enu  # The data set's own world frame is called map, and has z down.
