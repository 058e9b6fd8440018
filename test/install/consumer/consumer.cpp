#include <iostream>

#include <permfusion_ros/msg/local_estimate.hpp>
#include <rosidl_typesupport_cpp/message_type_support.hpp>

int main()
{
  using permfusion_ros::msg::LocalEstimate;
  LocalEstimate packet;
  packet.state = {1.5, 2.5};
  std::cout << permfusion_ros::msg::to_yaml(packet);
  return rosidl_typesupport_cpp::get_message_type_support_handle<LocalEstimate>() ? 0 : 1;
}
