cmake_minimum_required(VERSION 3.20)
project(permfusion_consumer)

find_package(ament_cmake REQUIRED)
find_package(permfusion_ros REQUIRED)

add_executable(consumer consumer.cpp)
target_link_libraries(consumer ${permfusion_ros_TARGETS})
install(TARGETS consumer DESTINATION lib/${PROJECT_NAME})

ament_package()
