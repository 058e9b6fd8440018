<?xml version="1.0"?>
<package format="3">
  <name>permfusion_consumer</name>
  <version>0.0.0</version>
  <description>A C++ package that depends on the messages, for the tests.</description>
  <maintainer email="maintainers@users.noreply.permfusionros.example">Permfusionros maintainers</maintainer>
  <license>Apache-2.0</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>permfusion_ros</depend>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
