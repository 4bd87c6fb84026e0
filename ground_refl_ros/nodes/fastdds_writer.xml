<?xml version="1.0" encoding="UTF-8"?>
<!-- Large clouds can crowd a small message out of Fast DDS's buffers. A reliable reader then waits for the writer's
     next heartbeat before it asks again, which by default is 3 s away. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <publisher profile_name="prompt_resend" is_default_profile="true">
    <times>
      <heartbeatPeriod>
        <sec>0</sec>
        <nanosec>30000000</nanosec>
      </heartbeatPeriod>
    </times>
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
  </publisher>
</profiles>
