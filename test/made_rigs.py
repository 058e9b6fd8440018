"""Small rigs of readings, for the tests of what is done with them offline."""

from pathlib import Path

from permfusion_ros.formats.model_file import load_model

ROBOT = """
period: 0.1
motion: {type: planar, noise: {x: 0.02, y: 0.02, yaw: 0.01, vx: 0.3, vyaw: 0.3}}
start: {x: [1, 0.1], y: [2, 0.1], yaw: [3.1, 0.05], vx: [0.5, 0.1], vy: [0, 0], vyaw: [0.2, 0.1]}
sensors:
  - name: wheels
    measures: [vx, vyaw]
    std: [0.02, 0.02]
    input:
      topic: odom
      type: nav_msgs/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
      scale: [2, -1]
  - name: radio
    measures: [range]
    std: 0.05
    mount: [0.3, -0.1]
    calibrate: {gain: 0.05}
    beacons: {a: [-6, -4], b: [9, -2, 1.5], c: [3, 12]}
    input: {topic: uwb, type: sensor_msgs/Range, fields: [range], id: header.frame_id, delay: 0.03}
"""
TRIO = """
period: 0.1
packets: readings
motion: {type: constant_velocity, dimensions: 2, noise: 0.3}
sensors:
""" + "".join(
    f"  - {{name: {name}, measures: [x, y], std: {std}, input: {{topic: {name}, "
    "type: geometry_msgs/PointStamped, fields: [point.x, point.y]}}\n"
    for name, std in (("a", 0.03), ("b", 0.2), ("c", 0.5))
)


def saved(text, path="rig.yaml"):
    """The model, which is also left in that file."""
    Path(path).write_text(text)
    return load_model(path)
