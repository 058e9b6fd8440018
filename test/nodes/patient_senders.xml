<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS takes a process that stands still for over a second for dead, and throws away what
     waits for it in shared memory. With this profile, it waits for ten minutes. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>patient</transport_id>
      <type>SHM</type>
      <healthy_check_timeout_ms>600000</healthy_check_timeout_ms>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="patient" is_default_profile="true">
    <rtps><userTransports><transport_id>patient</transport_id></userTransports></rtps>
  </participant>
</profiles>
