# The ROS wheels' <pkg>__rosidl_generator_py targets name include folders of the machine that built
# them, and CMake refuses a target whose include folders are missing. This drops just those.
#
# It runs for this package and for every package that finds it.
get_directory_property(_imported_targets IMPORTED_TARGETS)
list(FILTER _imported_targets INCLUDE REGEX "__rosidl_generator_py$")
foreach(_imported_target IN LISTS _imported_targets)
  get_target_property(_named_folders ${_imported_target} INTERFACE_INCLUDE_DIRECTORIES)
  set(_kept_folders "")
  foreach(_folder IN LISTS _named_folders)
    if(EXISTS "${_folder}" OR _folder MATCHES "^\\$<")
      list(APPEND _kept_folders "${_folder}")
    endif()
  endforeach()
  set_target_properties(${_imported_target} PROPERTIES
    INTERFACE_INCLUDE_DIRECTORIES "${_kept_folders}")
endforeach()
