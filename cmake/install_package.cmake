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

install_executable(permfusion permfusion_ros.cli.main "")
foreach(node fusion sensor plant channel monitor player recorder)
  install_executable(${node}_node permfusion_ros.nodes.__main__ "['${node}_node', *sys.argv[1:]]")
endforeach()
