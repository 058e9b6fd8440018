# One local Kalman filter's estimate. Nothing but `state` may differ by sender.

# The stamp is the step's own time, a whole multiple of the model's period.
std_msgs/Header header

# Checksum of the rig, the same for all senders. 0 means unchecked.
uint32 model_id

# One value for each of the model's states, in the model's order.
float64[] state
