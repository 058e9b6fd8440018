rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 350040000
  files:
  - duration:
      nanoseconds: 350040000
    message_count: 32
    path: run.mcap
    starting_time:
      nanoseconds_since_epoch: 50000000
  message_count: 32
  relative_file_paths:
  - run.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 50000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 8
    topic_metadata:
      name: /truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: permfusion_ros/msg/LocalEstimate
      type_description_hash: 
        RIHS01_3cb02df6887848af5a2e1852aeca55445ded68cbba2f7b1fe341e88aaad17e34
  - message_count: 16
    topic_metadata:
      name: /estimates
      offered_qos_profiles: ''
      serialization_format: cdr
      type: permfusion_ros/msg/LocalEstimate
      type_description_hash: 
        RIHS01_3cb02df6887848af5a2e1852aeca55445ded68cbba2f7b1fe341e88aaad17e34
  - message_count: 8
    topic_metadata:
      name: /reference
      offered_qos_profiles: ''
      serialization_format: cdr
      type: permfusion_ros/msg/LocalEstimate
      type_description_hash: 
        RIHS01_3cb02df6887848af5a2e1852aeca55445ded68cbba2f7b1fe341e88aaad17e34
  version: 8
