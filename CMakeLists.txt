# First, since the systems of those releases also have too old a CMake.
if("$ENV{ROS_DISTRO}" MATCHES "^(ardent|bouncy|crystal|dashing|eloquent|foxy|galactic)$")
  message(FATAL_ERROR "permfusion_ros needs ROS 2 Humble or later, not $ENV{ROS_DISTRO}")
endif()

cmake_minimum_required(VERSION 3.20)
project(permfusion_ros)

option(PERMFUSION_MESSAGES_ONLY "Build the messages alone, for a package that pip installed" OFF)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
include(cmake/mend_wheel_targets.cmake)

# Humble's generator looks for Python anew, and on a machine with several it may find another.
if(rosidl_default_generators_VERSION VERSION_LESS 1.6)
  find_package(Python3 REQUIRED COMPONENTS Interpreter Development)
  set(PYTHON_EXECUTABLE "${Python3_EXECUTABLE}" CACHE FILEPATH "The interpreter")
  set(PYTHON_INCLUDE_DIR "${Python3_INCLUDE_DIRS}" CACHE PATH "Its headers")
  set(PYTHON_LIBRARY "${Python3_LIBRARIES}" CACHE FILEPATH "Its library")
endif()

file(GLOB messages CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages} DEPENDENCIES std_msgs)
ament_export_dependencies(rosidl_default_runtime)

# The generator may export the folder of NumPy's headers, which CMake refuses where that is in a
# virtual environment inside the checkout. No other package needs it from us.
set(python_target ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${python_target})
  set_target_properties(${python_target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endif()

if(NOT PERMFUSION_MESSAGES_ONLY)
  include(cmake/install_package.cmake)
endif()

ament_package(CONFIG_EXTRAS_POST cmake/mend_wheel_targets.cmake)
