<?xml version="1.0" encoding="UTF-8"?>
<!-- A Fast DDS profile with which a node receives over UDP alone, so that it can be killed and
     started again: see docs/troubleshooting.md. Unlike FASTDDS_BUILTIN_TRANSPORTS, it also holds
     where discovery is kept to one host. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="no_shared_memory" is_default_profile="true">
    <rtps>
      <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
    </rtps>
  </participant>
</profiles>
