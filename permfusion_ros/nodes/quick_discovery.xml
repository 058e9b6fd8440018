<?xml version="1.0" encoding="UTF-8"?>
<!-- A Fast DDS profile. A new node often misses the one answer to its greeting, and then waits for
     the others' next announcements, which by default are 3 s apart. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="quick_discovery" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
