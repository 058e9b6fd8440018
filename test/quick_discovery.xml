<?xml version="1.0" encoding="UTF-8"?>
<!-- A new node often misses the one answer to its greeting, and then waits for the next
     announcement, 3 s away by default. The tests' own node announces itself more often. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="bench" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>200000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
