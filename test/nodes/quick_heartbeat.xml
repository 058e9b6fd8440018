<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS asks for acknowledgements, and announces a node, every 3 s. This profile is quicker. -->
<profiles xmlns="http://www.eprosima.com">
  <data_writer profile_name="quick_heartbeat" is_default_profile="true">
    <times><heartbeatPeriod><sec>0</sec><nanosec>50000000</nanosec></heartbeatPeriod></times>
  </data_writer>
  <participant profile_name="quick_discovery" is_default_profile="true">
    <rtps><builtin><discovery_config>
      <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
    </discovery_config></builtin></rtps>
  </participant>
</profiles>
