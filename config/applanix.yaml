# The paper's rig: four HDL-32Es on the roof, the outer two canted, and an Applanix POS LV.
/**:
  ros__parameters:
    sensors:
      # Every cloud topic is used. A canted sensor is known by its mount, and needs no setting.
      # To use the two level ones alone, as the paper does:
      # topics: [velodyne_left/points, velodyne_right/points]
      max_range: 30.0
    poses:
      # GSOF 49. The name finds Autoware's /applanix/lvx_client/gsof/ins_solution_49 and Trimble's
      # /gsof_client/gsof/ins_solution_49. Its own GPS time is used, so no time_source needs an offset.
      topic: gsof/ins_solution_49
      # A new map takes its first fix as its origin, and keeps it for every later drive. To choose one:
      # origin: [42.2995, -83.2326, 150.0]
      body: flu  # the axes that the mounts are given in; frd if they come from the POS LV's own lever arms
    # The frame at the point that the INS reports. Mounts are taken from tf relative to it.
    base_frame_id: base_link
    # GSOF 49 has no frame of its own on tf. Map to odom is published if something places base_link in this one.
    odom_frame_id: odom
