<?xml version="1.0" encoding="UTF-8"?>
<!-- fastdds_writer.xml, in the spelling of Fast DDS 3 (Kilted and later). -->
<profiles xmlns="http://www.eprosima.com">
  <data_writer profile_name="prompt_resend" is_default_profile="true">
    <times>
      <heartbeat_period>
        <sec>0</sec>
        <nanosec>30000000</nanosec>
      </heartbeat_period>
    </times>
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
  </data_writer>
</profiles>
