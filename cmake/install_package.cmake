# All that a workspace gets beside the messages.

# The message generator has installed a Python package of this name, with its own __init__.py and
# msg, so ament_python_install_package() cannot be used. The modules go into that package.
set(python_package "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")
file(GLOB modules CONFIGURE_DEPENDS ${PROJECT_NAME}/*.py)
list(FILTER modules EXCLUDE REGEX "/(__init__|msg)\\.py$")
install(FILES ${modules} DESTINATION "${python_package}")
file(GLOB subpackages CONFIGURE_DEPENDS ${PROJECT_NAME}/*/__init__.py)
list(TRANSFORM subpackages REPLACE "/__init__\\.py$" "")
install(DIRECTORY ${subpackages} DESTINATION "${python_package}" PATTERN "__pycache__" EXCLUDE)
install(DIRECTORY config msg DESTINATION "${python_package}/share")
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)

# A program for `ros2 run`, which calls main(entry_arguments) of entry_module.
function(install_executable name entry_module entry_arguments)
  set(program "${PROJECT_BINARY_DIR}/executables/${name}")
  configure_file(cmake/executable.py.in "${program}" @ONLY FILE_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  install(PROGRAMS "${program}" DESTINATION lib/${PROJECT_NAME})
endfunction()

install_executable(permfusion permfusion_ros.cli.__main__ "")
set(node_table ${PROJECT_NAME}/nodes/__main__.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${node_table})
file(STRINGS ${node_table} nodes REGEX "^ +\"[a-z_]+\": ")
list(TRANSFORM nodes REPLACE "^ +\"([a-z_]+)\".*" "\\1")
foreach(node IN LISTS nodes)
  install_executable(${node} permfusion_ros.nodes.__main__ "['${node}', *sys.argv[1:]]")
endforeach()

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  # The tests that need no more than rosdep installs; scripts/test runs them all.
  ament_add_pytest_test(core test/core WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}" TIMEOUT 1200)
  ament_add_pytest_test(installed test/install/check_installed.py TIMEOUT 300)
endif()
